// Who liked a person's messages most recently, with the latest like of each.
MATCH (person:Person {id: $personId})<-[:HAS_CREATOR]-(message:Message)<-[liking:LIKES]-(liker:Person)
WITH person, liker, message, liking.creationDate AS likedAt
ORDER BY likedAt DESC, message.id
WITH person, liker, max(likedAt) AS likedAt, head(collect(message)) AS message
RETURN liker.id AS personId, liker.firstName AS personFirstName, liker.lastName AS personLastName,
       likedAt AS likeCreationDate, message.id AS messageId,
       coalesce(message.content, message.imageFile) AS messageContent,
       (likedAt - message.creationDate) / 60000 AS minutesLatency,
       NOT EXISTS { (person)-[:KNOWS]-(liker) } AS isNew
ORDER BY likeCreationDate DESC, personId LIMIT 20
