// Shell patterns, as Go and .dockerignore have them. They are run as automata, not as regular expressions, so that
// no pattern can take more than (its length × the path's) steps.
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';

interface Token {
  accepts(character: string): boolean;
  /** Matches any number of characters, not exactly one. */
  repeats?: boolean;
  /** How many tokens, from this one on, may be passed over when it is reached. */
  optional?: number;
}

const anything = (): boolean => true;
const notSlash = (character: string): boolean => character !== '/';
const exactly = (wanted: string): Token => ({ accepts: (character) => character === wanted });

export function hasWildcards(text: string): boolean {
  return /[*?[\\]/.test(text);
}

/** The pattern that matches this path alone. */
export function literally(path: string): string {
  return path.replace(/[*?[\\]/g, '\\$&');
}

function tokenize(text: string): Token[] {
  const rest = [...text].reverse();
  const malformed = (problem: string): OvermountError =>
    new OvermountError('INVALID_FILTER', `the pattern ${quote(text)} is malformed: ${problem}`);
  const literal = (character: string | undefined): string => {
    const meant = character === '\\' ? rest.pop() : character;
    if (meant === undefined) throw malformed(character === '\\' ? 'it ends in a backslash' : 'a "[" is not closed');
    return meant;
  };
  const skip = (wanted: string): boolean => rest.at(-1) === wanted && rest.pop() === wanted;
  const codeOf = (character: string): number => character.codePointAt(0) as number;

  function characterClass(): Token {
    const negated = skip('^');
    const ranges: [number, number][] = [];
    while (!skip(']')) {
      const low = literal(rest.pop());
      const high = rest.at(-2) !== ']' && skip('-') ? literal(rest.pop()) : low;
      ranges.push([codeOf(low), codeOf(high)]);
    }
    if (ranges.length === 0) throw malformed('it has an empty "[]"');
    const within = (code: number): boolean => ranges.some(([low, high]) => code >= low && code <= high);
    return { accepts: (character) => character !== '/' && within(codeOf(character)) !== negated };
  }

  const tokens: Token[] = [];
  for (let character = rest.pop(); character !== undefined; character = rest.pop()) {
    if (character === '?') tokens.push({ accepts: notSlash });
    else if (character === '[') tokens.push(characterClass());
    else if (character !== '*') tokens.push(exactly(literal(character)));
    else if (!skip('*')) tokens.push({ accepts: notSlash, repeats: true });
    else if (!skip('/')) tokens.push({ accepts: anything, repeats: true });
    // "**/" is nothing at all, or anything that ends in a slash.
    else
      tokens.push(
        { accepts: () => false, repeats: true, optional: 3 },
        { accepts: anything, repeats: true },
        exactly('/'),
      );
  }
  return tokens;
}

export class Pattern {
  readonly #tokens: Token[];

  /** `*`, `?` and `[a-z]` stay within one name, `**` crosses slashes, and a backslash escapes. */
  constructor(text: string) {
    this.#tokens = tokenize(text);
  }

  /** Whether it matches the path, or a directory on the way to it. */
  covers(path: string): boolean {
    let states = this.#close(new Set([0]));
    for (const character of path) {
      if (character === '/' && states.has(this.#tokens.length)) return true;
      states = this.#step(states, character);
      if (states.size === 0) return false;
    }
    return states.has(this.#tokens.length);
  }

  /** Whether it could match something inside a directory. */
  reachesInto(directory: string): boolean {
    return (
      [...`${directory}/`].reduce((states, character) => this.#step(states, character), this.#close(new Set([0])))
        .size > 0
    );
  }

  #step(states: Set<number>, character: string): Set<number> {
    const next = new Set<number>();
    for (const state of states) {
      const token = this.#tokens[state];
      if (token?.accepts(character)) next.add(token.repeats ? state : state + 1);
    }
    return this.#close(next);
  }

  /** Adds the states that can be reached without a character. A Set's iteration visits what is added to it. */
  #close(states: Set<number>): Set<number> {
    for (const state of states) {
      const token = this.#tokens[state];
      if (token?.repeats) states.add(state + 1);
      if (token?.optional) states.add(state + token.optional);
    }
    return states;
  }
}
