import { type Answer, DEAD, LIVE } from './messages.js';

/** Answers are indexed by place in the route, and `among` picks the places that count. */
type Answers = readonly (Answer | undefined)[];

export function isNewer(version: number, origin: string, than: number, thanOrigin: string): boolean {
  return version === than ? origin > thanOrigin : version > than;
}

export function holdsSame(answer: Answer | undefined, newest: Answer): answer is Answer {
  return answer?.bound === newest.bound && answer.holds >= LIVE && answer.origin === newest.origin;
}

/** The newest live record, with its value if anyone who holds it sent it. */
export function newestOf(answers: Answers, among: number): Answer | undefined {
  let newest: Answer | undefined;
  for (let place = 0; place < answers.length; place++) {
    const answer = answers[place];
    if (!answer || answer.holds < LIVE || !(among & (1 << place))) continue;
    if (!newest || isNewer(answer.bound, answer.origin, newest.bound, newest.origin)) newest = answer;
  }
  if (!newest || newest.value) return newest;
  for (const answer of answers) if (answer?.value && holdsSame(answer, newest)) return answer;
  return newest;
}

/** The owners that know of nothing newer than `version`, have forgotten nothing newer, and have not seen it end. */
export function vouchersFor(answers: Answers, among: number, version: number): number {
  let vouchers = 0;
  for (let place = 0; place < answers.length; place++) {
    const answer = answers[place];
    if (!answer || !(among & (1 << place))) continue;
    if (answer.bound < version || (answer.bound === version && answer.holds !== DEAD)) vouchers++;
  }
  return vouchers;
}

/** A copy that arrived late has too much time left, so the least that any holder reports is what counts. */
export function leastTtlMs(answers: Answers, newest: Answer): number {
  let ttlMs = newest.ttlMs;
  for (const answer of answers) if (holdsSame(answer, newest) && answer.ttlMs < ttlMs) ttlMs = answer.ttlMs;
  return ttlMs;
}
