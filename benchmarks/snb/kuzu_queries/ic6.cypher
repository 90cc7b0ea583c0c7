MATCH (person:Person {id: $personId})-[:KNOWS* SHORTEST 1..2]-(friend:Person)
WITH DISTINCT friend
MATCH (friend)<-[:HAS_CREATOR]-(post:Message)-[:HAS_TAG]->(:Tag {name: $tagName}), (post)-[:HAS_TAG]->(other:Tag)
WHERE post.isPost AND other.name <> $tagName
RETURN other.name AS tagName, count(*) AS postCount
ORDER BY postCount DESC, tagName LIMIT 10
