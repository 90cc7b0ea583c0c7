// The nearest people with a given first name, up to three friendships away, with their schools and jobs.
MATCH path = shortestPath((:Person {id: $personId})-[:KNOWS*1..3]-(friend:Person {firstName: $firstName}))
WITH friend, length(path) AS distance
ORDER BY distance, friend.lastName, friend.id LIMIT 20
MATCH (friend)-[:IS_LOCATED_IN]->(city:City)
RETURN friend.id AS friendId, friend.lastName AS friendLastName, distance AS distanceFromPerson,
       friend.birthday AS friendBirthday, friend.creationDate AS friendCreationDate,
       friend.gender AS friendGender, friend.browserUsed AS friendBrowserUsed,
       friend.locationIP AS friendLocationIp, friend.email AS friendEmails, friend.speaks AS friendLanguages,
       city.name AS friendCityName,
       [(friend)-[study:STUDY_AT]->(school)-[:IS_LOCATED_IN]->(place) |
        {organizationName: school.name, year: study.classYear, placeName: place.name}] AS friendUniversities,
       [(friend)-[job:WORK_AT]->(company)-[:IS_LOCATED_IN]->(place) |
        {organizationName: company.name, year: job.workFrom, placeName: place.name}] AS friendCompanies
ORDER BY distanceFromPerson, friendLastName, friendId
