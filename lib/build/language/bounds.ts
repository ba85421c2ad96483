// A Containerfile may come from a stranger. These keep one from taking the process's memory, stack or time.
import { OvermountError } from '../../common/errors.js';

export const BOUNDS = {
  /** Bytes in a Containerfile, or in an ignore file. */
  fileBytes: 2 ** 20,
  /** In an ignore file. Every file of the context is held against each. */
  patterns: 10_000,
  instructions: 10_000,
  stages: 1000,
  /** Characters in one value, once its variables are filled in. */
  valueLength: 2 ** 20,
  /** `${…}` inside `${…}`. */
  nesting: 64,
  /** Characters that all of a build's expansions produce, copy or compare. */
  work: 2 ** 26,
};

export function checkBound(name: keyof typeof BOUNDS, value: number, what: string): void {
  if (value > BOUNDS[name]) throw new OvermountError('LIMIT_EXCEEDED', `${what} is over the limit of ${BOUNDS[name]}`);
}

/** Counts `BOUNDS.work` for one build, since many values that are each allowed still add up. */
export class Budget {
  #spent = 0;

  spend(characters: number): void {
    this.#spent += characters;
    checkBound('work', this.#spent, 'the number of characters that its variables and ports come to');
  }
}
