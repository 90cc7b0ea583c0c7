// All shortest chains of friends between two people. Between neighbours in a chain, a reply to a post
// weighs 1 and a reply to a comment 0.5.
MATCH path = allShortestPaths((:Person {id: $person1Id})-[:KNOWS*]-(:Person {id: $person2Id}))
WITH nodes(path) AS people
UNWIND range(1, size(people) - 1) AS step
UNWIND [[people[step - 1], people[step]], [people[step], people[step - 1]]] AS pair
WITH pair[0] AS replier, pair[1] AS writer, collect(people) AS chains
OPTIONAL MATCH (replier)<-[:HAS_CREATOR]-(:Comment)-[:REPLY_OF]->(parent:Message)-[:HAS_CREATOR]->(writer)
WITH replier, writer, chains,
     sum(CASE WHEN parent:Post THEN 1.0 WHEN parent:Comment THEN 0.5 ELSE 0.0 END) AS weight
UNWIND chains AS people
RETURN [person IN people | person.id] AS personIdsInPath, sum(weight) AS pathWeight
ORDER BY pathWeight DESC
