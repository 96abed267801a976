// As much WebDAV as sccache needs. Every folder exists, which spares it five requests before each write.
import type { Reply } from '../../../net/http/reply.js';
import { MISS, textReply } from '../plain/replies.js';
import { type ExtraRoute, PATH_KEYS, type PlainTool } from '../plain/tool.js';

const XML_HEADERS = ['Content-Type', 'application/xml; charset=utf-8'];
const FOLDER = '<D:resourcetype><D:collection/></D:resourcetype>';
/** sccache refuses an answer without this property, and makes no use of it. */
const MODIFIED = `<D:getlastmodified>${new Date(0).toUTCString()}</D:getlastmodified>`;

function multistatus(path: string, properties: string): Reply {
  const href = path.replace(/[^\w/.%@~-]/g, (character) => `&#${character.charCodeAt(0)};`);
  const found = `<D:propstat><D:prop>${properties}${MODIFIED}</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat>`;
  const response = `<D:response><D:href>${href}</D:href>${found}</D:response>`;
  return {
    status: 207,
    headers: XML_HEADERS,
    body: `<?xml version="1.0"?><D:multistatus xmlns:D="DAV:">${response}</D:multistatus>`,
  };
}

const describe: ExtraRoute['answer'] = async (context, nameOf, artifacts) => {
  const [sentPath] = context.originalUrl.split('?');
  if (context.path === '/sccache' || context.path.endsWith('/')) return multistatus(sentPath, FOLDER);
  const info = await artifacts.stat(nameOf());
  return info ? multistatus(sentPath, `<D:resourcetype/><D:getcontentlength>${info.size}</D:getcontentlength>`) : MISS;
};

export const sccache: PlainTool = {
  name: 'sccache',
  collections: [{ kind: 'sccache', path: '/', keys: PATH_KEYS }],
  extraRoutes: [
    { method: 'PROPFIND', scope: 'read', answer: describe },
    { method: 'MKCOL', scope: 'write', answer: () => textReply(201, '') },
  ],
};
