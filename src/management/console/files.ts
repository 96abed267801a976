import { readFile } from 'node:fs/promises';
import type Router from '@koa/router';
import type { Middleware } from 'koa';
import { packageFile } from '../../settings/package.js';

const FOLDER = packageFile('dist/console/');

const FILES = [
  { path: '/', name: 'index.html', type: 'text/html; charset=utf-8' },
  { path: '/console/main.js', name: 'main.js', type: 'text/javascript; charset=utf-8' },
  { path: '/console/main.css', name: 'main.css', type: 'text/css; charset=utf-8' },
  { path: '/console/icon.svg', name: 'icon.svg', type: 'image/svg+xml' },
];

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join('; ');

/** Nothing is cached: values are private, and an upgraded node must not get an old page. */
export const browserHeaders: Middleware = (context, next) => {
  context.set({
    'Content-Security-Policy': POLICY,
    'X-Content-Type-Options': 'nosniff',
    'Referrer-Policy': 'no-referrer',
    'Cache-Control': 'no-store',
  });
  return next();
};

export function serveFiles(router: Router): void {
  for (const { path, name, type } of FILES) {
    let contents: Buffer | undefined;
    router.get(path, browserHeaders, async (context) => {
      contents ??= await readFile(new URL(name, FOLDER));
      context.set('Content-Type', type);
      context.body = contents;
    });
  }
}
