// Friends of friends born under a given sign, by how well their posts fit a person's interests.
MATCH (person:Person {id: $personId})-[:KNOWS*2]-(candidate:Person)
WHERE candidate <> person AND NOT (person)-[:KNOWS]-(candidate)
WITH DISTINCT person, candidate
WITH person, candidate, datetime({epochMillis: candidate.birthday}) AS born
WHERE (born.month = $month AND born.day >= 21) OR (born.month = $month % 12 + 1 AND born.day < 22)
OPTIONAL MATCH (candidate)<-[:HAS_CREATOR]-(post:Post)
WITH candidate,
     sum(CASE WHEN post IS NULL THEN 0
              WHEN EXISTS { (post)-[:HAS_TAG]->()<-[:HAS_INTEREST]-(person) } THEN 1
              ELSE -1 END) AS score
MATCH (candidate)-[:IS_LOCATED_IN]->(city:City)
RETURN candidate.id AS personId, candidate.firstName AS personFirstName, candidate.lastName AS personLastName,
       score AS commonInterestScore, candidate.gender AS personGender, city.name AS personCityName
ORDER BY commonInterestScore DESC, personId LIMIT 10
