MATCH (person:Person {id: $personId})-[:KNOWS* SHORTEST 1..2]-(friend:Person)
WITH DISTINCT friend
MATCH (friend)-[:LIVES_IN]->(:Place)-[:IS_PART_OF]->(home:Place)
WHERE home.name <> $countryXName AND home.name <> $countryYName
MATCH (friend)<-[:HAS_CREATOR]-(message:Message)-[:WRITTEN_IN]->(country:Place)
WHERE $startDate <= message.creationDate AND message.creationDate < $endDate
  AND (country.name = $countryXName OR country.name = $countryYName)
WITH friend, sum(CASE WHEN country.name = $countryXName THEN 1 ELSE 0 END) AS xCount,
     sum(CASE WHEN country.name = $countryYName THEN 1 ELSE 0 END) AS yCount
WHERE xCount > 0 AND yCount > 0
RETURN friend.id AS personId, friend.firstName AS personFirstName, friend.lastName AS personLastName,
       xCount, yCount, xCount + yCount AS `count`
ORDER BY `count` DESC, personId LIMIT 20
