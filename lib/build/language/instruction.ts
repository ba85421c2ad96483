// One instruction as it is written, and errors that say where it stands.
import { inContext, OvermountError } from '../../common/errors.js';
import { invalid, isKnown, splitWords } from './words.js';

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
  /** Without dashes or quotes, in order. A flag that has no "=" has no value. */
  flags: [name: string, value: string | undefined][];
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

/** Its arguments, if they are written as a JSON array. */
export function jsonForm(text: string): string[] | undefined {
  let value: unknown;
  try {
    value = text.startsWith('[') ? JSON.parse(text) : undefined;
  } catch {
    // Then it is a shell command that begins with a test.
  }
  if (!Array.isArray(value)) return undefined;
  if (!value.every((item) => typeof item === 'string')) throw invalid('an array of arguments may hold only strings');
  if (!value.every(isKnown)) throw invalid('an argument may not hold a NUL character');
  return value;
}

/** Its arguments, still with their quotes, unless they are a JSON array. */
export const wordsOf = ({ text, escape: mark }: Instruction): string[] => jsonForm(text) ?? splitWords(text, mark);

/** The values of a flag that may be repeated, not yet expanded. */
export const flagsOf = ({ flags }: Instruction, name: string): string[] =>
  flags.flatMap(([each, value = '']) => (each === name ? [value] : []));

export const flagOf = (instruction: Instruction, name: string): string | undefined => flagsOf(instruction, name)[0];

/** For a flag such as `--link`. Undefined if it is not given. */
export function switchOf(instruction: Instruction, name: string): boolean | undefined {
  const value = flagOf(instruction, name);
  return value === undefined ? undefined : value.toLowerCase() !== 'false';
}

export function atLine(error: unknown, { origin, line }: Pick<Instruction, 'origin' | 'line'>, step = ''): unknown {
  return inContext(error, `${origin}, line ${line}${step && `: ${step}`}`, { line });
}

const SHOWN = 80;

/** The error with its instruction's file, line and text. One that has a line already is another stage's. */
export function atStep(error: unknown, instruction: Instruction): unknown {
  if (error instanceof OvermountError && error.line !== undefined) return error;
  const { origin, line, source } = instruction;
  const step = source.length > SHOWN ? `${source.slice(0, SHOWN)}…` : source;
  if (!(error instanceof OvermountError) || error.code !== 'ABORTED') return atLine(error, instruction, step);
  return new OvermountError('ABORTED', `${origin}, line ${line}: ${step}: ${error.message}`, {
    line,
    cause: error.cause,
  });
}

/** Runs `body`, and adds the instruction's file, line and text to any error. */
export async function during<T>(instruction: Instruction, body: () => Promise<T>): Promise<T> {
  try {
    return await body();
  } catch (error) {
    throw atStep(error, instruction);
  }
}
