// Tags that friends put on posts during a period, and never before it.
MATCH (:Person {id: $personId})-[:KNOWS]-(:Person)<-[:HAS_CREATOR]-(post:Post)-[:HAS_TAG]->(tag:Tag)
WHERE post.creationDate < $endDate
WITH tag, count(DISTINCT post) AS postCount, min(post.creationDate) AS firstUse
WHERE firstUse >= $startDate
RETURN tag.name AS tagName, postCount
ORDER BY postCount DESC, tagName LIMIT 10
