MATCH (author:Person {id: $authorPersonId}), (country:Place {id: $countryId}),
      (parent:Message {id: $replyToPostId + $replyToCommentId + 1})
CREATE (reply:Message {id: $commentId, creationDate: $creationDate, length: $length, isPost: false,
                       content: $content}),
       (reply)-[:REPLY_OF]->(parent), (reply)-[:HAS_CREATOR]->(author), (reply)-[:WRITTEN_IN]->(country)
WITH reply
MATCH (tag:Tag) WHERE list_contains(cast($tagIds AS INT64[]), tag.id)
CREATE (reply)-[:HAS_TAG]->(tag)
