MATCH (:Person {id: $personId})<-[:HAS_CREATOR]-(message:Message)-[:REPLY_OF*0..30]->(post:Message)
WHERE post.isPost
WITH message, post ORDER BY message.creationDate DESC, message.id DESC LIMIT 10
MATCH (post)-[:HAS_CREATOR]->(author:Person)
RETURN message.id AS messageId, coalesce(message.content, message.imageFile) AS messageContent,
       message.creationDate AS messageCreationDate, post.id AS originalPostId,
       author.id AS originalPostAuthorId, author.firstName AS originalPostAuthorFirstName,
       author.lastName AS originalPostAuthorLastName
ORDER BY messageCreationDate DESC, messageId DESC
