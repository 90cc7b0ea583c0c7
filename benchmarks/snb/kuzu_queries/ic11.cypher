MATCH (person:Person {id: $personId})-[:KNOWS* SHORTEST 1..2]-(friend:Person)
WITH DISTINCT friend
MATCH (friend)-[job:WORK_AT]->(company:Organisation)-[:BASED_IN]->(:Place {name: $countryName})
WHERE job.workFrom < $workFromYear
RETURN friend.id AS personId, friend.firstName AS personFirstName, friend.lastName AS personLastName,
       company.name AS organizationName, job.workFrom AS organizationWorkFromYear
ORDER BY organizationWorkFromYear, personId, organizationName DESC LIMIT 10
