MATCH (author:Person {id: $authorPersonId}), (forum:Forum {id: $forumId}), (country:Place {id: $countryId})
CREATE (post:Post:Message {id: $postId, creationDate: $creationDate, locationIP: $locationIp,
                           browserUsed: $browserUsed, language: $language, length: $length,
                           content: nullIf($content, ''), imageFile: nullIf($imageFile, '')}),
       (forum)-[:CONTAINER_OF]->(post)-[:HAS_CREATOR]->(author), (post)-[:IS_LOCATED_IN]->(country)
WITH post
MATCH (tag:Tag) WHERE tag.id IN $tagIds
CREATE (post)-[:HAS_TAG]->(tag)
