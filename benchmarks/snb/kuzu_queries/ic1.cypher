MATCH (:Person {id: $personId})-[knows:KNOWS* SHORTEST 1..3]-(friend:Person {firstName: $firstName})
WITH friend, length(knows) AS distance
ORDER BY distance, friend.lastName, friend.id LIMIT 20
MATCH (friend)-[:LIVES_IN]->(city:Place)
OPTIONAL MATCH (friend)-[study:STUDY_AT]->(school:Organisation)-[:BASED_IN]->(town:Place)
WITH friend, distance, city,
     collect(CASE WHEN school.id IS NOT NULL THEN
             {organizationName: school.name, year: study.classYear, placeName: town.name} END) AS schools
OPTIONAL MATCH (friend)-[job:WORK_AT]->(company:Organisation)-[:BASED_IN]->(place:Place)
WITH friend, distance, city, schools,
     collect(CASE WHEN company.id IS NOT NULL THEN
             {organizationName: company.name, year: job.workFrom, placeName: place.name} END) AS jobs
RETURN friend.id AS friendId, friend.lastName AS friendLastName, distance AS distanceFromPerson,
       friend.birthday AS friendBirthday, friend.creationDate AS friendCreationDate,
       friend.gender AS friendGender, friend.browserUsed AS friendBrowserUsed,
       friend.locationIP AS friendLocationIp, friend.email AS friendEmails, friend.speaks AS friendLanguages,
       city.name AS friendCityName, coalesce(schools, []) AS friendUniversities,
       coalesce(jobs, []) AS friendCompanies
ORDER BY distanceFromPerson, friendLastName, friendId
