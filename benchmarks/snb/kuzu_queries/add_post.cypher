MATCH (author:Person {id: $authorPersonId}), (forum:Forum {id: $forumId}), (country:Place {id: $countryId})
CREATE (post:Message {id: $postId, creationDate: $creationDate, length: $length, isPost: true,
                      content: nullIf($content, ''), imageFile: nullIf($imageFile, '')}),
       (forum)-[:CONTAINER_OF]->(post), (post)-[:HAS_CREATOR]->(author), (post)-[:WRITTEN_IN]->(country)
WITH post
MATCH (tag:Tag) WHERE list_contains(cast($tagIds AS INT64[]), tag.id)
CREATE (post)-[:HAS_TAG]->(tag)
