MATCH (person:Person {id: $personId})-[knows:KNOWS* SHORTEST 1..2]-(candidate:Person)
WHERE length(knows) = 2
WITH person, candidate, date_part('month', epoch_ms(candidate.birthday)) AS bornMonth,
     date_part('day', epoch_ms(candidate.birthday)) AS bornDay
WHERE (bornMonth = $month AND bornDay >= 21) OR (bornMonth = $month % 12 + 1 AND bornDay < 22)
OPTIONAL MATCH (candidate)<-[:HAS_CREATOR]-(post:Message) WHERE post.isPost
WITH person, candidate, count(post.id) AS posts
OPTIONAL MATCH (candidate)<-[:HAS_CREATOR]-(fitting:Message)-[:HAS_TAG]->(:Tag)<-[:HAS_INTEREST]-(person)
WHERE fitting.isPost
WITH candidate, posts, count(DISTINCT fitting.id) AS fits
MATCH (candidate)-[:LIVES_IN]->(city:Place)
RETURN candidate.id AS personId, candidate.firstName AS personFirstName, candidate.lastName AS personLastName,
       2 * fits - posts AS commonInterestScore, candidate.gender AS personGender, city.name AS personCityName
ORDER BY commonInterestScore DESC, personId LIMIT 10
