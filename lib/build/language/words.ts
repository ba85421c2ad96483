// Quotes, escapes and variables, as a Containerfile has them. It is much like a shell, and runs nothing.
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { type Budget, checkBound } from './bounds.js';
import { splitAt, trim } from './wildcards.js';

export interface Variables {
  /** Undefined for a variable that is not set. */
  lookup(name: string): string | undefined;
  budget: Budget;
}

/** Stands for a value that is not known until the build runs. No Containerfile holds it, and it survives expansion. */
export const UNKNOWN = '\0';
export const isKnown = (text: string): boolean => !text.includes(UNKNOWN);

export const invalid = (problem: string): OvermountError => new OvermountError('INVALID_CONTAINERFILE', problem);

/** Splits at white space outside quotes and `${…}`. The words keep their quotes and escapes. */
export function splitWords(text: string, escapeCharacter: string): string[] {
  const words: string[] = [];
  let [word, inside, braces] = ['', '', 0];
  for (let at = 0; at < text.length; at++) {
    const character = text[at] as string;
    if (!inside && braces === 0 && /\s/.test(character)) {
      if (word) words.push(word);
      word = '';
      continue;
    }
    word += character;
    if (character === escapeCharacter && inside !== "'") word += text[++at] ?? '';
    else if (character === inside) inside = '';
    else if (!inside && /["']/.test(character)) inside = character;
    else if (!inside && character === '{' && text[at - 1] === '$') braces++;
    else if (!inside && character === '}' && braces > 0) braces--;
  }
  return word ? [...words, word] : words;
}

/** A shell's special parameters are names too, which are never set. */
const NAME = /\p{Nd}+|[@*#?$!-]|[\p{L}_][\p{L}\p{Nd}_]*/uy;
const OPERATOR = /:?[-+?]|##?|%%?|\/\/?/y;
const VALUE = 'the length of a value with its variables filled in';

class Expansion {
  #at = 0;
  #depth = 0;

  /** With `keepsQuotes`, as in a heredoc, a quote is a character like any other. */
  constructor(
    readonly text: string,
    readonly escapeCharacter: string,
    readonly variables: Variables,
    readonly keepsQuotes: boolean,
  ) {}

  /** Expands up to the end, or to one of `stops`. For a pattern, `keepsEscapes` keeps `\*` from being a wildcard. */
  read(stops = '', keepsEscapes = false): string {
    let result = '';
    for (let next = this.text[this.#at]; next !== undefined && !stops.includes(next); next = this.text[this.#at]) {
      this.#at++;
      if (next === '$') result += this.#variable();
      else if (next === this.escapeCharacter) result += (keepsEscapes ? '\\' : '') + (this.text[this.#at++] ?? '');
      else if (/["']/.test(next) && !this.keepsQuotes) result += this.#quoted(next);
      else result += next;
      checkBound('valueLength', result.length, VALUE);
    }
    return result;
  }

  #quoted(mark: string): string {
    let result = '';
    for (let next = this.text[this.#at++]; next !== mark; next = this.text[this.#at++]) {
      if (next === undefined) throw invalid(`a ${mark} is not closed in ${quote(this.text)}`);
      const escapes = next === this.escapeCharacter && ['"', '$', next].includes(this.text[this.#at] ?? '');
      if (mark === "'") result += next;
      else result += next === '$' ? this.#variable() : escapes ? this.text[this.#at++] : next;
      checkBound('valueLength', result.length, VALUE);
    }
    return result;
  }

  #take(pattern: RegExp): string {
    pattern.lastIndex = this.#at;
    const found = pattern.exec(this.text)?.[0] ?? '';
    this.#at += found.length;
    return found;
  }

  #variable(): string {
    const isBraced = this.#take(/\{/y) !== '';
    const name = this.#take(NAME);
    if (!isBraced && !name) return '$';
    const value = isBraced ? this.#braced(name) : this.#valueOf(name);
    this.variables.budget.spend(value?.length ?? 0);
    return value ?? '';
  }

  #valueOf(name: string): string | undefined {
    return /^[@*#?$!-]$/.test(name) ? undefined : this.variables.lookup(name);
  }

  #braced(name: string): string | undefined {
    checkBound('nesting', ++this.#depth, 'the depth of its substitutions');
    const operator = this.#take(OPERATOR);
    const word = operator && this.read(operator[0] === '/' ? '/}' : '}', /[#%/]/.test(operator));
    const replacement = operator[0] === '/' && this.#take(/\//y) ? this.read('}', true) : '';
    if (!name || !this.#take(/\}/y))
      throw invalid(`${quote(this.text)} has a substitution that is not closed, or not supported`);
    this.#depth--;
    const value = this.#valueOf(name);
    if (!operator) return value;
    if (!isKnown(value ?? '') || (/[#%/]/.test(operator) && !isKnown(word))) return UNKNOWN;
    const isSet = operator[0] === ':' ? Boolean(value) : value !== undefined;
    if (operator.endsWith('?') && !isSet) throw invalid(`${name} ${word ? `is needed: ${word}` : 'must be set'}`);
    if (operator.endsWith('?') || operator.endsWith('-')) return isSet ? value : word;
    if (operator.endsWith('+')) return isSet ? word : '';
    if (operator[0] !== '/') return trim(value ?? '', operator, word, this.variables.budget);
    const pieces = splitAt(value ?? '', word, operator === '//', this.variables.budget);
    checkBound('valueLength', (pieces.length - 1) * replacement.length, VALUE);
    return pieces.join(replacement);
  }
}

/** Takes off quotes and escapes, and fills in variables. */
export function expand(text: string, escapeCharacter: string, variables: Variables, keepsQuotes = false): string {
  return new Expansion(text, escapeCharacter, variables, keepsQuotes).read();
}
