// People within two friendships who wrote from both of two foreign countries during a period.
MATCH (person:Person {id: $personId})-[:KNOWS*1..2]-(friend:Person)
WHERE friend <> person
WITH DISTINCT friend
MATCH (friend)-[:IS_LOCATED_IN]->(:City)-[:IS_PART_OF]->(home:Country)
WHERE NOT home.name IN [$countryXName, $countryYName]
MATCH (friend)<-[:HAS_CREATOR]-(message:Message)-[:IS_LOCATED_IN]->(country:Country)
WHERE $startDate <= message.creationDate < $endDate AND country.name IN [$countryXName, $countryYName]
WITH friend, sum(CASE country.name WHEN $countryXName THEN 1 ELSE 0 END) AS xCount,
     sum(CASE country.name WHEN $countryYName THEN 1 ELSE 0 END) AS yCount
WHERE xCount > 0 AND yCount > 0
RETURN friend.id AS personId, friend.firstName AS personFirstName, friend.lastName AS personLastName,
       xCount, yCount, xCount + yCount AS count
ORDER BY count DESC, personId LIMIT 20
