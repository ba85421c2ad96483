// Parses the part of Go's template language that `--format` takes. It is our own because the packages on npm either
// compile a template to JavaScript or carry Go itself, as megabytes of WebAssembly.
import { quote } from '../../common/text.js';

export const TEMPLATE_LIMITS = { characters: 4096, nesting: 16, steps: 1_000_000, output: 2 ** 24 };

export class TemplateError extends Error {}

export type Term =
  | { kind: 'constant'; value: string | number | boolean }
  | { kind: 'function'; name: string }
  /** `from` is a variable's name, a pipeline in parentheses, or undefined for the dot. */
  | { kind: 'field'; from: string | Pipeline | undefined; path: string[] };

/** Calls, each of which gives its result to the next as the last argument. */
export type Pipeline = Term[][];

export interface Block {
  kind: 'if' | 'with' | 'range';
  variables: string[];
  pipeline: Pipeline;
  body: Part[];
  otherwise: Part[];
}

export type Part = string | { kind: 'print'; pipeline: Pipeline } | Block;

const ACTION = /\{\{(-\s)?((?:"(?:[^"\\]|\\.)*"|`[^`]*`|[^"`])*?)(\s-)?\}\}/sy;
const TOKEN = /"(?:[^"\\]|\\.)*"|`[^`]*`|:=|\)(?:\.\w+)*|[$.\w-]+|\S/gs;

function checkNesting(depth: number): void {
  if (depth > TEMPLATE_LIMITS.nesting) throw new TemplateError(`it is nested over ${TEMPLATE_LIMITS.nesting} deep`);
}

/** Text as strings, and each action as its tokens. */
function scan(source: string): (string | string[])[] {
  const pieces: (string | string[])[] = [];
  for (let at = 0, trimsNext = false; at < source.length; ) {
    const start = source.includes('{{', at) ? source.indexOf('{{', at) : source.length;
    ACTION.lastIndex = start;
    const [whole, before, inside = '', after] = ACTION.exec(source) ?? [];
    if (start < source.length && whole === undefined) throw new TemplateError('a "{{" or a quote is not closed');
    // Shells leave these two escapes as they are, and podman reads them.
    const text = source.slice(at, start).replaceAll('\\t', '\t').replaceAll('\\n', '\n');
    const started: string = trimsNext ? text.trimStart() : text;
    pieces.push(before ? started.trimEnd() : started);
    if (whole !== undefined) pieces.push(inside.match(TOKEN) ?? []);
    [at, trimsNext] = [start + (whole?.length ?? 0), after !== undefined];
  }
  return pieces;
}

function stringOf(token: string): string {
  try {
    return token.startsWith('`')
      ? token.slice(1, -1)
      : JSON.parse(token.replaceAll('\t', '\\t').replaceAll('\n', '\\n'));
  } catch {
    throw new TemplateError(`the string ${token} has an escape that is not supported`);
  }
}

class Parser {
  constructor(
    readonly pieces: (string | string[])[],
    readonly functions: readonly string[],
  ) {}

  /** Up to an `else` or an `end`, which is left for the caller. */
  parts(depth: number): Part[] {
    checkNesting(depth);
    const parts: Part[] = [];
    for (let piece = this.pieces[0]; piece !== undefined; piece = this.pieces[0]) {
      if (typeof piece !== 'string' && (piece[0] === 'else' || piece[0] === 'end')) break;
      this.pieces.shift();
      parts.push(typeof piece === 'string' ? piece : this.#action(piece, depth));
    }
    return parts;
  }

  #action(tokens: string[], depth: number): Part {
    const [kind] = tokens;
    if (kind !== 'if' && kind !== 'with' && kind !== 'range') return { kind: 'print', pipeline: this.#whole(tokens) };
    const declared = tokens.slice(1, Math.max(1, tokens.indexOf(':=')));
    if (!(kind === 'range' ? /^(\$\w+( , \$\w+)?)?$/ : /^(\$\w+)?$/).test(declared.join(' ')))
      throw new TemplateError(`${kind} cannot declare ${quote(declared.join(' '))}`);
    const pipeline = this.#whole(tokens.slice(declared.length > 0 ? declared.length + 2 : 1));
    const variables = declared.filter((token) => token !== ',');
    const block: Block = { kind, variables, pipeline, body: this.parts(depth + 1), otherwise: [] };
    let closer = this.pieces.shift() as string[] | undefined;
    if (closer?.[0] === 'else' && closer[1] === 'if')
      return { ...block, otherwise: [this.#action(closer.slice(1), depth + 1)] };
    if (closer?.join(' ') === 'else') {
      block.otherwise = this.parts(depth + 1);
      closer = this.pieces.shift() as string[] | undefined;
    }
    if (closer?.join(' ') !== 'end') throw new TemplateError(`{{${kind}}} has no {{end}}`);
    return block;
  }

  #whole(tokens: string[]): Pipeline {
    const pipeline = this.#pipeline(tokens, 0);
    if (tokens.length > 0) throw new TemplateError('a ")" has no "("');
    return pipeline;
  }

  #pipeline(tokens: string[], depth: number): Pipeline {
    checkNesting(depth);
    const calls: Pipeline = [[]];
    while (tokens.length > 0 && !tokens[0]?.startsWith(')')) {
      const token = tokens.shift() as string;
      if (token === '|') calls.push([]);
      else calls.at(-1)?.push(this.#term(token, tokens, depth));
    }
    if (calls.some((call) => call.length === 0)) throw new TemplateError('a value is missing');
    return calls;
  }

  #term(token: string, rest: string[], depth: number): Term {
    if (/^["`]./s.test(token)) return { kind: 'constant', value: stringOf(token) };
    if (/^(-?\d{1,15}|true|false)$/.test(token))
      return { kind: 'constant', value: /\d/.test(token) ? Number(token) : token === 'true' };
    if (token === '(') {
      const [from, closer] = [this.#pipeline(rest, depth + 1), rest.shift()];
      if (closer === undefined) throw new TemplateError('a "(" has no ")"');
      return { kind: 'field', from, path: closer.split('.').slice(1) };
    }
    if (/^(\.|\$\w*|(\$\w*)?(\.\w+)+)$/.test(token)) {
      const [from, ...path] = token.split('.');
      return { kind: 'field', from: from || undefined, path: path.filter(Boolean) };
    }
    if (this.functions.includes(token)) return { kind: 'function', name: token };
    if (/^[.$].*-/.test(token)) throw new TemplateError(`${quote(token)} is no field; write index .Labels "a-key"`);
    const offered = `if, with, range and the functions ${this.functions.join(', ')}`;
    throw new TemplateError(`${quote(token)} is not supported, only fields such as .ID, ${offered}`);
  }
}

export function parseTemplate(source: string, functions: readonly string[]): Part[] {
  if (source.length > TEMPLATE_LIMITS.characters)
    throw new TemplateError(`it has over ${TEMPLATE_LIMITS.characters} characters`);
  const parser = new Parser(scan(source), functions);
  const parts = parser.parts(0);
  if (parser.pieces.length > 0) throw new TemplateError(`{{${parser.pieces[0]?.[0]}}} follows no if, with or range`);
  return parts;
}
