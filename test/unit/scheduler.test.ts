import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { ACCEPTING_TURNS_MAX, Scheduler, TAKERS_PER_TURN } from '../../src/net/scheduler.js';

const connection = () => ({ isTaker: false, isSender: false, takeRequests: vi.fn(), sendReplies: vi.fn() });

test('a crowd is taken over several turns, in order, and a reply does not wait behind it', async () => {
  const scheduler = new Scheduler();
  const crowd = Array.from({ length: 2 * TAKERS_PER_TURN + 1 }, connection);
  const answered = connection();
  for (const each of crowd) scheduler.add(each);
  scheduler.addSender(answered);
  const firstUntaken = () => crowd.findIndex(({ takeRequests }) => takeRequests.mock.calls.length === 0);
  for (const expected of [TAKERS_PER_TURN, 2 * TAKERS_PER_TURN, -1]) {
    await nextTurn();
    expect(firstUntaken()).toBe(expected);
    expect(answered.sendReplies).toHaveBeenCalledOnce();
  }
  for (const { sendReplies } of crowd) expect(sendReplies).toHaveBeenCalledOnce();
});

const unfinished = () => ({ ...connection(), sendReplies: vi.fn(() => true) });

test('after its replies, a connection goes on at once if nobody waits, and otherwise joins the line', async () => {
  const scheduler = new Scheduler();
  const pipelining = unfinished();
  scheduler.addSender(pipelining);
  await nextTurn();
  expect(pipelining.takeRequests).toHaveBeenCalledOnce();
  for (let count = 0; count <= TAKERS_PER_TURN; count++) scheduler.add(connection());
  scheduler.addSender(pipelining);
  await nextTurn();
  expect(pipelining.takeRequests).toHaveBeenCalledOnce();
  await nextTurn();
  expect(pipelining.takeRequests.mock.calls.length).toBeGreaterThan(1);
});

test('a crowd of connections that are stuck comes to rest', async () => {
  const scheduler = new Scheduler();
  const crowd = Array.from({ length: 3 * TAKERS_PER_TURN }, unfinished);
  for (const each of crowd) {
    scheduler.add(each);
    scheduler.addSender(each);
  }
  const callsAfter = async (turns) => {
    for (let turn = 0; turn < turns; turn++) await nextTurn();
    return crowd.map(({ takeRequests }) => takeRequests.mock.calls.length);
  };
  const calls = await callsAfter(8);
  expect(calls).not.toContain(0);
  expect(await callsAfter(8)).toEqual(calls);
});

test.each([
  [3, 4],
  [Infinity, ACCEPTING_TURNS_MAX + 1],
])('with %d connections to accept, requests are taken in turn %d', async (accepts, expected) => {
  const scheduler = new Scheduler();
  const waiting = connection();
  scheduler.add(waiting);
  let turns = 0;
  while (waiting.takeRequests.mock.calls.length === 0 && turns < 1000) {
    if (turns++ < accepts) scheduler.onAccepted();
    await nextTurn();
  }
  expect(turns).toBe(expected);
});
