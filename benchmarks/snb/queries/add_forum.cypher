MATCH (moderator:Person {id: $moderatorPersonId})
CREATE (forum:Forum {id: $forumId, title: $forumTitle, creationDate: $creationDate}),
       (forum)-[:HAS_MODERATOR]->(moderator)
WITH forum
MATCH (tag:Tag) WHERE tag.id IN $tagIds
CREATE (forum)-[:HAS_TAG]->(tag)
