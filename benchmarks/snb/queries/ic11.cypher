// People within two friendships who began work in a given country before a given year.
MATCH (person:Person {id: $personId})-[:KNOWS*1..2]-(friend:Person)
WHERE friend <> person
WITH DISTINCT friend
MATCH (friend)-[job:WORK_AT]->(company:Company)-[:IS_LOCATED_IN]->(:Country {name: $countryName})
WHERE job.workFrom < $workFromYear
RETURN friend.id AS personId, friend.firstName AS personFirstName, friend.lastName AS personLastName,
       company.name AS organizationName, job.workFrom AS organizationWorkFromYear
ORDER BY organizationWorkFromYear, personId, organizationName DESC LIMIT 10
