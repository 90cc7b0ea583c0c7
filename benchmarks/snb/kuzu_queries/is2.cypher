// Kùzu's recursive join takes seconds here, so the thread is climbed one reply at a time.
MATCH (:Person {id: $personId})<-[:HAS_CREATOR]-(m0:Message)
WITH m0 ORDER BY m0.creationDate DESC, m0.id DESC LIMIT 10
OPTIONAL MATCH (m0)-[:REPLY_OF]->(m1:Message)
OPTIONAL MATCH (m1)-[:REPLY_OF]->(m2:Message)
OPTIONAL MATCH (m2)-[:REPLY_OF]->(m3:Message)
OPTIONAL MATCH (m3)-[:REPLY_OF]->(m4:Message)
OPTIONAL MATCH (m4)-[:REPLY_OF]->(m5:Message)
OPTIONAL MATCH (m5)-[:REPLY_OF]->(m6:Message)
OPTIONAL MATCH (m6)-[:REPLY_OF]->(m7:Message)
OPTIONAL MATCH (m7)-[:REPLY_OF]->(m8:Message)
WITH m0, coalesce(m8.id, m7.id, m6.id, m5.id, m4.id, m3.id, m2.id, m1.id, m0.id) AS postId
MATCH (post:Message)-[:HAS_CREATOR]->(author:Person) WHERE post.id = postId
RETURN m0.id AS messageId, coalesce(m0.content, m0.imageFile) AS messageContent,
       m0.creationDate AS messageCreationDate, postId AS originalPostId,
       author.id AS originalPostAuthorId, author.firstName AS originalPostAuthorFirstName,
       author.lastName AS originalPostAuthorLastName
ORDER BY messageCreationDate DESC, messageId DESC
