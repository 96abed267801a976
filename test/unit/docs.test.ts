import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { COMMANDS } from '../../src/protocols/resp/commands/table.js';

const docs = readdirSync('docs', { recursive: true, encoding: 'utf8' }).map((name) => join('docs', name));
const pages = ['README.md', ...docs.filter((path) => path.endsWith('.md'))];

const read = (page: string) => readFileSync(page, 'utf8');
const proseOf = (page: string) => read(page).replace(/^```.*?^```/gms, '');
const matches = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map((match) => match[1]);

/** As GitHub makes them from the headings. */
function anchorsOf(page: string) {
  return matches(proseOf(page), /^#+ (.*)/gm).map((heading) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-'),
  );
}

function linksOf(page: string) {
  return matches(proseOf(page), /\]\((?!https?:)([^)\s]+)\)/g).map((link) => {
    const [path, anchor] = link.split('#');
    return { page, link, file: path ? join(dirname(page), path) : page, anchor };
  });
}

test('every link leads to a file, and to a heading in it', () => {
  const links = pages.flatMap(linksOf);
  expect(links.filter(({ anchor }) => anchor).length).toBeGreaterThan(20);
  const dead = links.filter(({ file, anchor }) => !existsSync(file) || (anchor && !anchorsOf(file).includes(anchor)));
  expect(dead.map(({ page, link }) => `${page}: ${link}`)).toEqual([]);
});

test('the README lists every page', () => {
  const listed = linksOf('README.md').map(({ file }) => file);
  expect(pages.filter((page) => page !== 'README.md' && !listed.includes(page))).toEqual([]);
});

test('every npm script that a page names exists', () => {
  const { scripts } = JSON.parse(read('package.json'));
  const named = pages.flatMap((page) => matches(read(page), /npm run ([a-z][\w:]*)/g));
  expect(named).toContain('bench');
  expect(named.filter((name) => !(name in scripts))).toEqual([]);
});

test('the page on Redis lists just the commands that there are', () => {
  const [table] = matches(read('docs/apps/redis.md'), /^## Commands\n(.*?)^#/gms);
  const listed = matches(table, /`([^`]+)`/g).map((name) => name.toLowerCase().replace(' ', '|'));
  expect(listed.sort()).toEqual([...COMMANDS.keys()].sort());
});
