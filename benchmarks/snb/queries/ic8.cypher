// The latest direct replies to a person's messages.
MATCH (:Person {id: $personId})<-[:HAS_CREATOR]-(:Message)<-[:REPLY_OF]-(reply:Comment),
      (reply)-[:HAS_CREATOR]->(author:Person)
RETURN author.id AS personId, author.firstName AS personFirstName, author.lastName AS personLastName,
       reply.creationDate AS commentCreationDate, reply.id AS commentId, reply.content AS commentContent
ORDER BY commentCreationDate DESC, commentId LIMIT 20
