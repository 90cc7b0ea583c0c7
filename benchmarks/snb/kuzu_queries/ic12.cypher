MATCH (tag:Tag)-[:HAS_TYPE]->(:TagClass)-[:IS_SUBCLASS_OF*0..30]->(:TagClass {name: $tagClassName})
WITH DISTINCT tag
MATCH (:Person {id: $personId})-[:KNOWS]-(friend:Person)<-[:HAS_CREATOR]-(reply:Message),
      (reply)-[:REPLY_OF]->(post:Message)-[:HAS_TAG]->(tag)
WHERE post.isPost
WITH friend, collect(DISTINCT tag.name) AS tagNames, collect(DISTINCT reply.id) AS replies
RETURN friend.id AS personId, friend.firstName AS personFirstName, friend.lastName AS personLastName,
       tagNames, size(replies) AS replyCount
ORDER BY replyCount DESC, personId LIMIT 20
