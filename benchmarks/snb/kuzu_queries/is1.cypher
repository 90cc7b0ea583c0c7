MATCH (person:Person {id: $personId})-[:LIVES_IN]->(city:Place)
RETURN person.firstName AS firstName, person.lastName AS lastName, person.birthday AS birthday,
       person.locationIP AS locationIp, person.browserUsed AS browserUsed, city.id AS cityId,
       person.gender AS gender, person.creationDate AS creationDate
