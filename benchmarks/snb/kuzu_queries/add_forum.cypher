MATCH (moderator:Person {id: $moderatorPersonId})
CREATE (forum:Forum {id: $forumId, title: $forumTitle}), (forum)-[:HAS_MODERATOR]->(moderator)
