MATCH path = (:Person {id: $person1Id})-[:KNOWS* ALL SHORTEST 1..30]-(:Person {id: $person2Id})
WITH properties(nodes(path), 'id') AS people
UNWIND range(2, size(people)) AS step
UNWIND [[people[step - 1], people[step]], [people[step], people[step - 1]]] AS pair
WITH pair[1] AS replierId, pair[2] AS writerId, collect(people) AS chains
OPTIONAL MATCH (replier:Person)<-[:HAS_CREATOR]-(:Message)-[:REPLY_OF]->(parent:Message)-[:HAS_CREATOR]->(writer:Person)
WHERE replier.id = replierId AND writer.id = writerId
WITH replierId, writerId, chains,
     sum(CASE WHEN parent.id IS NULL THEN 0.0 WHEN parent.isPost THEN 1.0 ELSE 0.5 END) AS weight
UNWIND chains AS people
RETURN people AS personIdsInPath, sum(weight) AS pathWeight
ORDER BY pathWeight DESC
