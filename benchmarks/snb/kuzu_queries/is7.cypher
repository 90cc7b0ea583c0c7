MATCH (writer:Person)<-[:HAS_CREATOR]-(:Message {id: $messageId})<-[:REPLY_OF]-(reply:Message),
      (reply)-[:HAS_CREATOR]->(replier:Person)
RETURN reply.id AS commentId, reply.content AS commentContent, reply.creationDate AS commentCreationDate,
       replier.id AS replyAuthorId, replier.firstName AS replyAuthorFirstName,
       replier.lastName AS replyAuthorLastName,
       EXISTS { MATCH (writer)-[:KNOWS]-(replier) } AS isReplyAuthorKnowsOriginalMessageAuthor
ORDER BY commentCreationDate DESC, replyAuthorId
