OPTIONAL MATCH (:Person {id: $person1Id})-[knows:KNOWS* SHORTEST 1..30]-(:Person {id: $person2Id})
RETURN coalesce(length(knows), -1) AS shortestPathLength
