// The manual's pages, parsed: their code blocks, links and anchors.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join, normalize } from 'node:path';
import { marked } from 'marked';

/** Every page of a project, at its top and in docs/, by its path from there. */
export function pagesOf(project) {
  const docs = readdirSync(join(project, 'docs'), { recursive: true }).map((name) => `docs/${name}`);
  return [...readdirSync(project), ...docs].filter((name) => name.endsWith('.md')).sort();
}

/** The tokens of a page in order, those inside lists, quotes and tables too, each with the line that it begins on. */
export function tokensOf(path) {
  const text = readFileSync(path, 'utf8')
    .replace(/^\ufeff/, '')
    .replace(/\r\n?/g, '\n');
  const tokens = [];
  let at = 0;
  marked.walkTokens(marked.lexer(text), (token) => {
    // A nested token's text has lost its indentation, so only its first line can be looked for.
    at = Math.max(at, text.indexOf(token.raw.trim().split('\n')[0], at));
    tokens.push({ ...token, line: text.slice(0, at).split('\n').length });
    if (token.type === 'code') at += token.raw.trim().length;
  });
  return tokens;
}

/** The name in a block's first line, if that is a comment of one word, as in `// hello.mjs` or `# Containerfile`. */
export const fileNameOf = (code) => /^(?:\/\/|#) (\w[\w./-]*)\n/.exec(code)?.[1];

const plain = ({ tokens, raw, type }) => (tokens ? tokens.map(plain).join('') : type === 'html' ? '' : raw);

/** The anchors that GitHub gives a page: one for each heading, numbered if repeated, and those written as HTML. */
function anchorsOf(tokens) {
  const anchors = new Set();
  for (const heading of tokens.filter(({ type }) => type === 'heading')) {
    const slug = plain(heading)
      .toLowerCase()
      .replace(/[^\p{L}\p{M}\p{N}_ -]/gu, '')
      .replaceAll(' ', '-');
    let anchor = slug;
    for (let count = 1; anchors.has(anchor); count++) anchor = `${slug}-${count}`;
    anchors.add(anchor);
  }
  const html = tokens.filter(({ type }) => type === 'html');
  for (const { raw } of html) for (const [, id] of raw.matchAll(/\b(?:id|name)="([^"]+)"/g)) anchors.add(id);
  return anchors;
}

function targetsOf({ type, href, raw }) {
  if (type === 'html') return Array.from(raw.matchAll(/\b(?:href|src)="([^"]*)"/g), ([, target]) => target);
  return type === 'link' || type === 'image' ? [href] : [];
}

/** A line for each relative link that leads to no file of the project, or to no anchor of that file. */
export function brokenLinks(project) {
  const pages = new Map(pagesOf(project).map((page) => [page, tokensOf(join(project, page))]));
  const anchors = new Map(Array.from(pages, ([page, tokens]) => [page, anchorsOf(tokens)]));
  const faultOf = (page, target) => {
    if (/^[a-z][a-z\d+.-]*:/i.test(target)) return undefined;
    const [path, anchor] = target.split('#').map(decodeURIComponent);
    const file = path === '' ? page : normalize(join(dirname(page), path));
    if (path.startsWith('/') || file.startsWith('..') || !existsSync(join(project, file))) return 'no such file';
    return anchor === undefined || anchors.get(file)?.has(anchor) ? undefined : 'no such anchor';
  };
  return Array.from(pages).flatMap(([page, tokens]) =>
    tokens.flatMap((token) =>
      targetsOf(token).flatMap((target) => {
        const fault = faultOf(page, target);
        return fault ? `${page}:${token.line}: ${target}: ${fault}` : [];
      }),
    ),
  );
}
