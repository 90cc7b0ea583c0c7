// The parent's id is in one of two parameters, and the other is -1.
MATCH (author:Person {id: $authorPersonId}), (country:Place {id: $countryId}),
      (parent:Message {id: CASE $replyToPostId WHEN -1 THEN $replyToCommentId ELSE $replyToPostId END})
CREATE (comment:Comment:Message {id: $commentId, creationDate: $creationDate, locationIP: $locationIp,
                                 browserUsed: $browserUsed, content: $content, length: $length}),
       (parent)<-[:REPLY_OF]-(comment)-[:HAS_CREATOR]->(author), (comment)-[:IS_LOCATED_IN]->(country)
WITH comment
MATCH (tag:Tag) WHERE tag.id IN $tagIds
CREATE (comment)-[:HAS_TAG]->(tag)
