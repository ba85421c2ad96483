// Cuts a Containerfile into instructions. Nothing is expanded here.
import { type Dockerfile, DockerfileParser } from 'dockerfile-ast';
import { inContext, OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { invalid, splitWords } from './words.js';

export interface Heredoc {
  /** As it stands among the arguments, such as `<<-"EOF"`. */
  marker: string;
  name: string;
  content: string;
  /** Its name was not quoted. */
  expands: boolean;
}

export interface Instruction {
  /** In capitals. */
  keyword: string;
  /** Without the dashes. */
  flags: Map<string, string>;
  /** What follows the flags, on one line. */
  text: string;
  heredocs: Heredoc[];
  /** The lines of the heredocs as they are written, each after a newline. */
  trailer: string;
  /** All of its first line. */
  source: string;
  /** The file, or the image whose trigger it is. */
  origin: string;
  line: number;
  escape: string;
}

const TAKES_HEREDOCS = /^(ONBUILD\s+)?(RUN|COPY|ADD)\s/i;
const OUR_SYNTAX = /^(docker\.io\/)?docker\/dockerfile(-upstream)?([:@]|$)/;

/** Its arguments, if they are written as a JSON array. */
export function jsonForm(text: string): string[] | undefined {
  let value: unknown;
  try {
    value = text.startsWith('[') ? JSON.parse(text) : undefined;
  } catch {
    // Then it is a shell command that begins with a test.
  }
  if (!Array.isArray(value)) return undefined;
  if (value.every((item) => typeof item === 'string')) return value;
  throw invalid('an array of arguments may hold only strings');
}

export function atLine(error: unknown, { origin, line }: Pick<Instruction, 'origin' | 'line'>, step = ''): unknown {
  return inContext(error, `${origin}, line ${line}${step && `: ${step}`}`, { line });
}

const SHOWN = 80;

/** Names the step in whatever goes wrong with it. */
export async function during<T>(instruction: Instruction, body: () => Promise<T>): Promise<T> {
  try {
    return await body();
  } catch (error) {
    // It is another stage's.
    if (error instanceof OvermountError && error.line !== undefined) throw error;
    const { origin, line, source } = instruction;
    const step = source.length > SHOWN ? `${source.slice(0, SHOWN)}…` : source;
    if (!(error instanceof OvermountError) || error.code !== 'ABORTED') throw atLine(error, instruction, step);
    throw new OvermountError('ABORTED', `${origin}, line ${line}: ${step}: ${error.message}`, {
      line,
      cause: error.cause,
    });
  }
}

/** Joins continued lines, without the comments and blank lines among them. Gives the index of the next line too. */
function logicalLine(lines: string[], first: number, escapeCharacter: string): [string, number] {
  let text = '';
  for (let at = first; at < lines.length; at++) {
    const line = lines[at] as string;
    if (at > first && /^\s*(#|$)/.test(line)) continue;
    const [before, last] = line.trimEnd().slice(-2).padStart(2);
    if (last !== escapeCharacter || before === escapeCharacter) return [(text + line).trim(), at + 1];
    text += line.trimEnd().slice(0, -1);
  }
  return [text.trim(), lines.length];
}

/** Its words, with RUN's `<< NAME` as one where a later line ends it: otherwise that is the shell's shift. */
function markersIn(source: string, later: string[]): string[] {
  const words = splitWords(source, '\\');
  const isEnded = (word = ''): boolean =>
    /^["']?[a-z_]/i.test(word) && later.some((line) => line.trim() === word.replace(/["']/g, ''));
  const isRun = /^(ONBUILD\s+)?RUN/i.test(source);
  return words.map((word, at) =>
    isRun && /^\d*<<-?$/.test(word) && isEnded(words[at + 1]) ? `${word} ${words[at + 1]}` : word,
  );
}

function readHeredocs(source: string, lines: string[], first: number): [Heredoc[], next: number] {
  const heredocs: Heredoc[] = [];
  let at = first;
  const isJson = jsonForm(source.replace(TAKES_HEREDOCS, '').replace(/^(\s*--\S+)*\s*/, '')) !== undefined;
  for (const marker of TAKES_HEREDOCS.test(source) && !isJson ? markersIn(source, lines.slice(first)) : []) {
    const [, dash, word] = /^\d*<<(-?) ?(["']?[^<\s"'()]+["']?)$/.exec(marker) ?? [];
    if (word === undefined) continue;
    const name = word.replace(/["'\\]/g, '');
    const body = lines.slice(at).map((line) => (dash ? line.replace(/^\t+/, '') : line));
    const length = body.indexOf(name);
    if (length < 0) {
      const near = body.findIndex((line) => line.trim() === name);
      const hint = near < 0 ? '' : `; take the white space around that name off line ${at + near + 1}`;
      throw invalid(`the heredoc ${quote(name)} has no end${hint}`);
    }
    heredocs.push({
      marker,
      name,
      content: body
        .slice(0, length)
        .map((line) => `${line}\n`)
        .join(''),
      expands: name === word,
    });
    at += length + 1;
  }
  return [heredocs, at];
}

function readInstruction(
  lines: string[],
  first: number,
  context: Pick<Instruction, 'origin' | 'escape'>,
): [Instruction, next: number] {
  const [source, after] = logicalLine(lines, first, context.escape);
  const [heredocs, next] = readHeredocs(source, lines, after);
  const [, word = '', rest = ''] = /^(\S*)\s*(.*)$/s.exec(source) ?? [];
  const flags = new Map<string, string>();
  let text = rest;
  for (const flag of splitWords(rest, context.escape)) {
    const [, name, value] = /^--([\w-]+)(?:=(.*))?$/s.exec(flag) ?? [];
    if (name === undefined) break;
    if (flags.has(name) && name !== 'mount') throw invalid(`the flag --${name} is given twice`);
    flags.set(name, value ?? '');
    text = text.slice(flag.length).trimStart();
  }
  const trailer = lines
    .slice(after, next)
    .map((line) => `\n${line}`)
    .join('');
  return [{ ...context, keyword: word.toUpperCase(), flags, text, heredocs, trailer, source, line: first + 1 }, next];
}

function escapeOf(document: Dockerfile, origin: string): string {
  for (const directive of document.getDirectives()) {
    const [name, value] = [directive.getName().toLowerCase(), directive.getValue()];
    const where = { origin, line: directive.getRange().start.line + 1 };
    if (name === 'escape' && !/^[\\`]$/.test(value))
      throw atLine(invalid('the escape character must be \\ or `'), where);
    if (name === 'syntax' && !OUR_SYNTAX.test(value)) {
      throw atLine(invalid(`the syntax ${quote(value)} is not supported, only docker/dockerfile`), where);
    }
  }
  return document.getEscapeCharacter();
}

/** `origin` is for messages. */
export function readInstructions(content: string, origin: string): Instruction[] {
  const lines = content.replace(/^\ufeff/, '').split(content.includes('\n') ? /\r*\n/ : '\r');
  // It would take a lone CR for a line's end.
  const parse = (some: string[]): Dockerfile => DockerfileParser.parse(some.join('\n').replaceAll('\r', ' '));
  const whole = parse(lines);
  const context = { origin, escape: escapeOf(whole, origin) };
  const instructions: Instruction[] = [];
  // The parser takes a quoted "<<" for a heredoc, and misses some others. After each such, it starts afresh.
  for (let next = 0, agrees = false; !agrees; ) {
    const offset = Math.max(next - 1, 0);
    const found = (next === 0 ? whole : parse([`# escape=${context.escape}`, ...lines.slice(next)])).getInstructions();
    agrees = found.every((each) => {
      const { start, end } = each.getRange();
      try {
        const [instruction, after] = readInstruction(lines, offset + start.line, context);
        instructions.push(instruction);
        next = after;
        return after === offset + end.line + 1;
      } catch (error) {
        throw atLine(error, { origin, line: offset + start.line + 1 });
      }
    });
  }
  return instructions;
}
