MATCH (person:Person {id: $personId})<-[:HAS_CREATOR]-(message:Message)<-[liking:LIKES]-(liker:Person)
WITH person, liker, liking.creationDate AS likedAt, message.id AS liked, message.creationDate AS writtenAt
ORDER BY likedAt DESC, liked LIMIT 100000
WITH person, liker, max(likedAt) AS likeCreationDate, collect(liked) AS ids, collect(writtenAt) AS dates
RETURN liker.id AS personId, liker.firstName AS personFirstName, liker.lastName AS personLastName,
       likeCreationDate, ids[1] AS messageId, (likeCreationDate - dates[1]) / 60000 AS minutesLatency,
       NOT EXISTS { MATCH (person)-[:KNOWS]-(liker) } AS isNew
ORDER BY likeCreationDate DESC, personId LIMIT 20
