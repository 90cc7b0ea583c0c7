MATCH (person:Person {id: $personId})-[:KNOWS* SHORTEST 1..2]-(friend:Person)
WITH DISTINCT friend
MATCH (friend)<-[:HAS_CREATOR]-(message:Message)
WHERE message.creationDate < $maxDate
RETURN friend.id AS personId, friend.firstName AS personFirstName, friend.lastName AS personLastName,
       message.id AS messageId, coalesce(message.content, message.imageFile) AS messageContent,
       message.creationDate AS messageCreationDate
ORDER BY messageCreationDate DESC, messageId LIMIT 20
