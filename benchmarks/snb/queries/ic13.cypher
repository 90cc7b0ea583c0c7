// How many friendships apart two people are, or -1.
MATCH (one:Person {id: $person1Id}), (other:Person {id: $person2Id})
OPTIONAL MATCH path = shortestPath((one)-[:KNOWS*0..]-(other))
RETURN coalesce(length(path), -1) AS shortestPathLength
