// Cuts a Containerfile into instructions. Nothing is expanded here. It is our own because dockerfile-ast, the one
// parser on npm, disagrees with BuildKit on where heredocs begin and end, and had to be run again after each of those.
import { splitPair } from '../../common/notation.js';
import { quote } from '../../common/text.js';
import { checkBound } from './bounds.js';
import { atLine, type Heredoc, type Instruction, jsonForm } from './instruction.js';
import { invalid, splitWords } from './words.js';

/** Called with each error. It throws the error, or records it so that the rest of the file is read too. */
export type OnError = (error: unknown) => void;

export const stopAtFirst: OnError = (error) => {
  throw error;
};

const TAKES_HEREDOCS = /^(ONBUILD\s+)?(RUN|COPY|ADD)\s/i;
/** The standard frontend under any registry or path, as mirrors have it. */
const OUR_SYNTAX = /(^|\/)docker\/dockerfile(-upstream)?(:[\w.-]+)?(@\S+)?$/;

/** Reads the directives at the top, and gives the escape character. */
function escapeOf(lines: string[], origin: string, onError: OnError): string {
  const seen = new Map<string, string>();
  for (const [at, line] of lines.entries()) {
    if (at === 0 && line.startsWith('#!')) continue;
    const [, name, rest] = /^#\s*(syntax|escape|check)\s*=(.+)$/is.exec(line.trim()) ?? [];
    if (name === undefined || rest === undefined) break;
    const [key, value] = [name.toLowerCase(), rest.trim()];
    const refuse = (problem: string): void => onError(atLine(invalid(problem), { origin, line: at + 1 }));
    if (seen.has(key)) refuse(`the directive ${key} is given twice`);
    else if (key === 'escape' && !/^[\\`]$/.test(value)) refuse('the escape character must be \\ or `');
    else if (key === 'syntax' && !OUR_SYNTAX.test(value.split(' ')[0] as string))
      refuse(`the syntax ${quote(value)} is not supported, only docker/dockerfile and its mirrors`);
    else seen.set(key, value);
  }
  return seen.get('escape') ?? '\\';
}

/** Takes the flags off the front of an instruction's arguments. Their quotes and escapes go now, before expansion. */
function splitFlags(rest: string, mark: string): [Instruction['flags'], text: string] {
  const flags: Instruction['flags'] = [];
  let at = 0;
  while (rest.startsWith('--', at)) {
    let [word, inside] = ['', ''];
    for (; at < rest.length && (inside || !/\s/.test(rest[at] as string)); at++) {
      const character = rest[at] as string;
      if (character === inside) inside = '';
      else if (!inside && /["']/.test(character)) inside = character;
      else word += character === mark ? (rest[++at] ?? '') : character;
    }
    while (/\s/.test(rest[at] ?? '')) at++;
    if (word === '--') break;
    flags.push(splitPair(word.slice('--'.length)));
  }
  return [flags, rest.slice(at)];
}

class LineReader {
  /** The index of the next line. */
  at = 0;
  #lastSeen: Map<string, number> | undefined;

  constructor(
    readonly lines: string[],
    readonly context: Pick<Instruction, 'origin' | 'escape'>,
  ) {}

  /** Passes over comments and blank lines. False at the end of the file. */
  advance(): boolean {
    while (this.at < this.lines.length && /^\s*(#|$)/.test(this.lines[this.at] as string)) this.at++;
    return this.at < this.lines.length;
  }

  instruction(): Instruction {
    const line = this.at + 1;
    const source = this.#logicalLine();
    const [, word = '', rest = ''] = /^(\S*)\s*(.*)$/s.exec(source) ?? [];
    const [flags, text] = splitFlags(rest, this.context.escape);
    const after = this.at;
    const heredocs = TAKES_HEREDOCS.test(source) && source.includes('<<') ? this.#heredocs(source) : [];
    const trailer = ['', ...this.lines.slice(after, this.at)].join('\n');
    return { ...this.context, keyword: word.toUpperCase(), flags, text, heredocs, trailer, source, line };
  }

  /** Joins continued lines, without the comments and blank lines among them. */
  #logicalLine(): string {
    const mark = this.context.escape;
    let text = '';
    while (this.advance()) {
      const line = (this.lines[this.at++] as string).trimEnd();
      if (line.at(-1) !== mark || line.at(-2) === mark) return (text + line).trim();
      text += line.slice(0, -1);
    }
    return text.trim();
  }

  /** Splits a line into words. `<< NAME` is one word if a later line ends that heredoc, and otherwise a shell's shift. */
  #markersIn(source: string): string[] {
    this.#lastSeen ??= new Map(this.lines.map((line, at) => [line.trim(), at]));
    const words = splitWords(source, '\\');
    const isEnded = (word = ''): boolean =>
      /^["']?[a-z_]/i.test(word) && (this.#lastSeen?.get(word.replace(/["']/g, '')) ?? -1) >= this.at;
    return words.map((word, at) =>
      /^\d*<<-?$/.test(word) && isEnded(words[at + 1]) ? `${word} ${words[at + 1]}` : word,
    );
  }

  #heredocs(source: string): Heredoc[] {
    if (jsonForm(splitFlags(source.replace(TAKES_HEREDOCS, '').trimStart(), this.context.escape)[1])) return [];
    return this.#markersIn(source).flatMap((marker) => {
      const [, dash, word] = /^\d*<<(-?) ?("[^"<]+"|'[^'<]+'|[^<\s()]+)$/.exec(marker) ?? [];
      if (word === undefined) return [];
      const name = word.replace(/["'\\]/g, '');
      return { marker, name, content: this.#body(name, dash === '-'), expands: !/["']/.test(word) };
    });
  }

  #body(name: string, dropsTabs: boolean): string {
    const first = this.at;
    let content = '';
    while (this.at < this.lines.length) {
      const written = this.lines[this.at++] as string;
      const line = dropsTabs ? written.replace(/^\t+/, '') : written;
      if (line === name) return content;
      content += `${line}\n`;
    }
    const near = this.lines.findIndex((line, at) => at >= first && line.trim() === name);
    const hint = near < 0 ? '' : `; take the white space around that name off line ${near + 1}`;
    throw invalid(`the heredoc ${quote(name)} has no end${hint}`);
  }
}

/** `origin` is for messages. */
export function* readInstructions(content: string, origin: string, onError = stopAtFirst): Generator<Instruction> {
  checkBound('fileBytes', content.length, `the size of ${origin}`);
  const withoutReturns = (line: string): string => {
    let end = line.length;
    while (line[end - 1] === '\r') end--;
    return line.slice(0, end);
  };
  const lines = content
    .replace(/^\ufeff/, '')
    .split(content.includes('\n') ? '\n' : '\r')
    .map(withoutReturns);
  const reader = new LineReader(lines, { origin, escape: escapeOf(lines, origin, onError) });
  for (let count = 1; reader.advance(); count++) {
    checkBound('instructions', count, `the number of instructions in ${origin}`);
    const line = reader.at + 1;
    let instruction: Instruction | undefined;
    try {
      instruction = reader.instruction();
    } catch (error) {
      onError(atLine(error, { origin, line }));
    }
    if (instruction) yield instruction;
  }
}
