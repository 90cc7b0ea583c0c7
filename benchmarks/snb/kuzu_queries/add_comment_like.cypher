MATCH (person:Person {id: $personId}), (reply:Message {id: $commentId})
CREATE (person)-[:LIKES {creationDate: $creationDate}]->(reply)
