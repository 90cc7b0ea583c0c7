MATCH (:Message {id: $messageId})-[:REPLY_OF*0..30]->(post:Message)
WHERE post.isPost
WITH post
MATCH (post)<-[:CONTAINER_OF]-(forum:Forum)-[:HAS_MODERATOR]->(moderator:Person)
RETURN forum.id AS forumId, forum.title AS forumTitle, moderator.id AS moderatorId,
       moderator.firstName AS moderatorFirstName, moderator.lastName AS moderatorLastName
