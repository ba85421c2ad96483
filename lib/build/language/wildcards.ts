// The patterns of `${NAME#PATTERN}` and its like. A regular expression could backtrack for hours, so there is none.
import type { Budget } from './bounds.js';

/** The characters between two stars. Undefined stands for `?`. */
type Run = (string | undefined)[];

function runsOf(pattern: string): Run[] {
  const runs: Run[] = [[]];
  const rest = [...pattern].reverse();
  for (let character = rest.pop(); character !== undefined; character = rest.pop()) {
    if (character === '*') runs.push([]);
    else runs.at(-1)?.push(character === '?' ? undefined : (character === '\\' && rest.pop()) || character);
  }
  return runs;
}

const fits = (text: string[], at: number, run: Run): boolean =>
  at + run.length <= text.length && run.every((each, offset) => each === undefined || each === text[at + offset]);

/** Where a match that begins at `start` ends, or -1. Only the last run has a choice, between its first place and its last. */
function endOf(text: string[], start: number, runs: Run[], longest: boolean): number {
  let at = start;
  for (const [index, run] of runs.entries()) {
    const step = longest && index === runs.length - 1 ? -1 : 1;
    let place = index > 0 && step < 0 ? text.length : at;
    while (index > 0 && place >= at && place <= text.length && !fits(text, place, run)) place += step;
    if (place < at || !fits(text, place, run)) return -1;
    at = place + run.length;
  }
  return at;
}

/** `operator` is `#` or `##` for the value's start, and `%` or `%%` for its end. */
export function trim(value: string, operator: string, pattern: string, budget: Budget): string {
  budget.spend(value.length * (pattern.length + 1));
  const facing = <T>(items: T[]): T[] => (operator[0] === '%' ? items.reverse() : items);
  const text = facing([...value]);
  const end = endOf(text, 0, facing(runsOf(pattern).map(facing)), operator.length === 2);
  return facing(text.slice(Math.max(end, 0))).join('');
}

/** The pieces of a value around the first longest match, or around all of them. */
export function splitAt(value: string, pattern: string, all: boolean, budget: Budget): string[] {
  budget.spend(value.length * (pattern.length + 1));
  const [text, runs] = [[...value], runsOf(pattern)];
  const pieces: string[] = [];
  let from = 0;
  for (let at = 0; at <= text.length && (all || pieces.length === 0); at++) {
    if (!fits(text, at, runs[0] as Run)) continue;
    const end = endOf(text, at, runs, true);
    // What follows a star and is not found from here on is not found from later on either.
    if (end < 0) break;
    if (end === at && at === from && pieces.length > 0) continue;
    pieces.push(text.slice(from, at).join(''));
    from = end;
    at = Math.max(at, end - 1);
  }
  return [...pieces, text.slice(from).join('')];
}
