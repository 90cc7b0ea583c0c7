MATCH (person:Person {id: $personId})<-[wrote:HAS_CREATOR]-(message:Message)<-[answers:REPLY_OF]-(reply:Message)
HINT (((person JOIN wrote) JOIN message) JOIN answers) JOIN reply
WITH reply ORDER BY reply.creationDate DESC, reply.id LIMIT 20
MATCH (reply)-[:HAS_CREATOR]->(author:Person)
RETURN author.id AS personId, author.firstName AS personFirstName, author.lastName AS personLastName,
       reply.creationDate AS commentCreationDate, reply.id AS commentId, reply.content AS commentContent
ORDER BY commentCreationDate DESC, commentId
