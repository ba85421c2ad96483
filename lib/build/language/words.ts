// Quotes, escapes and variables, as a Containerfile has them. It is much like a shell, and runs nothing.
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';

/** Undefined for a variable that is not set. */
export type Lookup = (name: string) => string | undefined;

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

/** `${NAME#PATTERN}` and its like. `*` and `?` are wildcards. */
function trimmed(value: string, operator: string, pattern: string, replacement: string): string {
  const wildcard = (character: string): string =>
    ({ '*': '.*', '?': '.' })[character] ?? `\\u{${character.codePointAt(0)?.toString(16)}}`;
  const source = [...pattern].map(wildcard).join('');
  if (operator[0] === '/')
    return pattern ? value.replace(new RegExp(source, operator === '//' ? 'gsu' : 'su'), () => replacement) : value;
  const whole = new RegExp(`^${source}$`, 'su');
  const lengths = Array.from({ length: value.length + 1 }, (_, length) => length);
  for (const length of operator.length === 2 ? lengths.reverse() : lengths) {
    const cut = operator[0] === '#' ? length : value.length - length;
    const [head, tail] = [value.slice(0, cut), value.slice(cut)];
    if (whole.test(operator[0] === '#' ? head : tail)) return operator[0] === '#' ? tail : head;
  }
  return value;
}

class Expansion {
  #at = 0;

  /** With `keepsQuotes`, as in a heredoc, a quote is a character like any other. */
  constructor(
    readonly text: string,
    readonly escapeCharacter: string,
    readonly lookup: Lookup,
    readonly keepsQuotes: boolean,
  ) {}

  /** To the end, or up to one of `stops`. */
  read(stops = ''): string {
    let result = '';
    for (let next = this.text[this.#at]; next !== undefined && !stops.includes(next); next = this.text[this.#at]) {
      this.#at++;
      if (next === '$') result += this.#variable();
      else if (next === this.escapeCharacter) result += this.#escaped(this.keepsQuotes ? '$' : undefined);
      else if (/["']/.test(next) && !this.keepsQuotes) result += this.#quoted(next);
      else result += next;
    }
    return result;
  }

  /** `special` are the characters that the escape applies to, if not all. */
  #escaped(special?: string): string {
    const next = this.text[this.#at] ?? '';
    if (special !== undefined && (next === '' || !(special + this.escapeCharacter).includes(next)))
      return this.escapeCharacter;
    this.#at++;
    return next;
  }

  #quoted(mark: string): string {
    let result = '';
    for (let next = this.text[this.#at++]; next !== mark; next = this.text[this.#at++]) {
      if (next === undefined) throw invalid(`a ${mark} is not closed in ${quote(this.text)}`);
      if (mark === '"' && next === '$') result += this.#variable();
      else result += mark === '"' && next === this.escapeCharacter ? this.#escaped('"$') : next;
    }
    return result;
  }

  #take(pattern: RegExp): string {
    const found = pattern.exec(this.text.slice(this.#at))?.[0] ?? '';
    this.#at += found.length;
    return found;
  }

  #variable(): string {
    const isBraced = this.#take(/^\{/) !== '';
    const name = this.#take(/^(\d+|[\p{L}_][\p{L}\d_]*)/u);
    if (!isBraced) return name ? (this.lookup(name) ?? '') : '$';
    const operator = this.#take(/^(:?[-+?]|##?|%%?|\/\/?)/);
    const word = operator && this.read(operator[0] === '/' ? '/}' : '}');
    const replacement = operator[0] === '/' && this.#take(/^\//) ? this.read('}') : '';
    if (!name || !this.#take(/^\}/))
      throw invalid(`${quote(this.text)} has a substitution that is not closed, or not supported`);
    const value = this.lookup(name);
    const isSet = operator[0] === ':' ? Boolean(value) : value !== undefined;
    if (operator.endsWith('?') && !isSet) throw invalid(`${name} ${word ? `is needed: ${word}` : 'must be set'}`);
    if (operator.endsWith('-')) return isSet ? (value as string) : word;
    if (operator.endsWith('+')) return isSet ? word : '';
    return /[#%/]/.test(operator) ? trimmed(value ?? '', operator, word, replacement) : (value ?? '');
  }
}

/** Takes off quotes and escapes, and fills in variables. */
export function expand(text: string, escapeCharacter: string, lookup: Lookup, keepsQuotes = false): string {
  return new Expansion(text, escapeCharacter, lookup, keepsQuotes).read();
}
