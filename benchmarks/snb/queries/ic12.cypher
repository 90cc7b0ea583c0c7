// Friends by their replies to posts whose tags belong to a class or to one below it.
MATCH (:Person {id: $personId})-[:KNOWS]-(friend:Person)<-[:HAS_CREATOR]-(reply:Comment),
      (reply)-[:REPLY_OF]->(:Post)-[:HAS_TAG]->(tag:Tag),
      (tag)-[:HAS_TYPE]->(:TagClass)-[:IS_SUBCLASS_OF*0..]->(:TagClass {name: $tagClassName})
WITH friend, collect(DISTINCT tag.name) AS tagNames, count(DISTINCT reply) AS replyCount
RETURN friend.id AS personId, friend.firstName AS personFirstName, friend.lastName AS personLastName,
       tagNames, replyCount
ORDER BY replyCount DESC, personId LIMIT 20
