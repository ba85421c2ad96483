// What a reader does with a page. An `sh` block is typed into the shell, and a `text` block after it is what that prints.
// Any other block is a file to save, named by a comment on its first line. A block that is none of these is an error.
import { basename } from 'node:path';
import { fileNameOf, tokensOf } from '../../../scripts/pages.js';

const escaped = (text) => text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');

/** A build reads this file without being given its name. */
const usePattern = (name) =>
  basename(name) === 'Containerfile'
    ? /\bovermount build\b|\bcontext:/
    : new RegExp(`(?<![\\w.-])${escaped(name)}(?![\\w.-])`);

/** Gives `{ line, code }` for each block, with `file` if it is one to save, and `output` if the page shows any. */
export function stepsOf(path) {
  const steps = [];
  const refuse = (line, problem) => {
    throw new Error(`${path}:${line}: this block would not be run: ${problem}`);
  };
  let command;
  for (const { type, lang, text: code, line } of tokensOf(path)) {
    if (type === 'html' && /<(pre|code)\b/i.test(code)) refuse(line, 'it is HTML');
    if (type === 'heading') command = undefined;
    if (type !== 'code') continue;
    if (lang === 'text' && command) command.output = code;
    else if (lang === 'sh') steps.push({ line, code });
    else if (fileNameOf(code)) steps.push({ line, code, file: fileNameOf(code) });
    else refuse(line, 'it is not sh, nor the text that an sh block prints, nor a file whose first line names it');
    command = lang === 'sh' ? steps.at(-1) : undefined;
  }
  for (const [at, { file, line }] of steps.entries()) {
    if (!file) continue;
    const later = steps.slice(at + 1);
    const replaced = later.findIndex((step) => step.file === file);
    const users = replaced < 0 ? later : later.slice(0, replaced);
    const withoutComments = ({ code }) => code.replace(/(^|\s)(#|\/\/) .*/g, '');
    if (!users.some((step) => usePattern(file).test(withoutComments(step))))
      refuse(line, `no later block uses ${file}`);
  }
  return steps;
}

/**
 * Whether this is the output that a page shows. There `…` stands for any part of a line, or alone on a line for any
 * lines. An ID stands for any ID of its length, and a size for any in its unit, since filesystems differ. A run of spaces
 * stands for any run, since columns fit their content.
 */
export function isShown(output, shown) {
  const patternOf = (line) =>
    escaped(line)
      .replace(/\b([\da-f]{64}|[\da-f]{12})\b/g, (id) => `[\\da-f]{${id.length}}`)
      .replace(/\d[\d\\.]* ([kM]B)/g, '[\\d.]+ $1')
      .replace(/ {2,}/g, ' {2,}')
      .replaceAll('…', '.*');
  const lines = shown.split('\n').map((line) => (line === '…' ? '(.*\\n)*' : `${patternOf(line)}\\n`));
  return new RegExp(`^${lines.join('')}$`).test(output.replace(/ +$/gm, ''));
}
