// A tool takes a base URL and no query. So a team and an instance arrive in the path, and a slash at the base's end
// arrives doubled. Such a request is routed again, by its plain path and with the names in its query.
import type Router from '@koa/router';
import type { RouterContext } from '@koa/router';
import { badRequest, HttpError } from '../../../net/http/errors.js';
import { queryParameter } from '../../../net/http/query.js';
import type { PlainTool } from './tool.js';

const TEAM_IN_PATH = /^(\/[^/]+)\/@([^/]+)/;
const INSTANCE = /^\P{Cc}{1,256}$/u;

const inQuery = (name: string): string => name.replace(/[&+]/g, encodeURIComponent);

export function respell(router: Router, tools: readonly PlainTool[]): void {
  const dispatch = router.routes();
  // The request's own `next` would go on to the routes that matched the old spelling.
  const routeAgain = (context: RouterContext): unknown =>
    dispatch(context, () => Promise.reject(new HttpError(404, 'NOT_FOUND', 'no such route')));

  const respelled = new RegExp(`^/(?:${tools.map(({ name }) => name).join('|')})(?:/@[^/]|(?:/.*)?//).*$`);
  router.all(respelled, (context) => {
    const path = context.path.replace(/\/{2,}/g, '/');
    const team = TEAM_IN_PATH.exec(path)?.[2];
    if (team !== undefined) {
      if (context.state.hasTeam) throw badRequest('the path names more than one team');
      context.state.hasTeam = true;
      context.querystring = `team=${inQuery(team)}`;
    }
    context.path = path.replace(TEAM_IN_PATH, '$1');
    return routeAgain(context);
  });

  for (const { name, collections } of tools.filter((tool) => tool.takesInstances)) {
    const withInstance = new RegExp(`^/${name}/(.+)((?:${collections.map(({ path }) => path).join('|')})[^/]+)$`);
    router.all(withInstance, (context) => {
      const [, instance, rest] = withInstance.exec(context.path) ?? [];
      // Otherwise the entries would go to the default team, unseen.
      if (instance.includes('/@')) throw badRequest(`a team comes before the instance: /${name}/@team/instance`);
      context.querystring = `instance=${inQuery(instance)}&${context.querystring}`;
      context.path = `/${name}${rest}`;
      return routeAgain(context);
    });
  }
}

export function instanceIn(query: string): string | undefined {
  const instance = queryParameter(query, 'instance');
  if (instance === undefined || INSTANCE.test(instance)) return instance;
  throw badRequest('an instance name has 1 to 256 characters, and no control characters');
}
