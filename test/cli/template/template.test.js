import fc from 'fast-check';
import { expect, test } from 'vitest';
import { shortenDigests } from '../../../lib/cli/display/formatting.ts';
import { TemplateError } from '../../../lib/cli/template/syntax.ts';
import { Template } from '../../../lib/cli/template/template.ts';

const HOSTILE = '\x1b[2J\u009b\u202e\n\tx';
const item = {
  ID: 'abc',
  Names: ['a', 'b'],
  Config: { Env: [HOSTILE], Labels: new Map([[HOSTILE, HOSTILE]]) },
  Text: HOSTILE,
  Many: Array(1000).fill('x'),
};
const fill = (source, items = [item]) => new Template(source).fill(items);

test.each([
  ['{{.ID}}\\t{{ .Names }}', 'abc\t[a b]\n'],
  ['{{join .Names "\\n"}}', 'a\nb\n'],
  ['{{"}}"}}{{`"`}}', '}}"\n'],
  ['{{.Text}}', '\\x1b[2J\\u009b\\u202e\\x0a\\x09x\n'],
  ['{{.Config.Labels.constructor}}', '<no value>\n'],
  ['table {{.ID}}:{{len .Names}}  {{.Config.Env | len}}', 'ID:NAMES  ENV\nabc:2     1\n'],
])('%s gives %j', (source, expected) => {
  expect(fill(source)).toBe(expected);
});

test('json gives back the very text', () => {
  expect(JSON.parse(fill('{{json .}}')).Config).toEqual({ Env: [HOSTILE], Labels: { [HOSTILE]: HOSTILE } });
});

test.each([
  ['{{.Nope}}', 'there is no field .Nope, only .ID .Names .Config'],
  ['{{.constructor}}', 'there is no field .constructor'],
  ['{{.ID.length}}', 'there is no field .length in a text'],
  ['{{.ID', 'is not closed'],
  ['{{title .ID}}', '"title" is not supported, only fields'],
  ['{{.Config.Labels.a-b}}', 'write index .Labels'],
  ['{{if .ID}}', 'has no {{end}}'],
  ['{{end}}', 'follows no if'],
  ['{{$x}}', 'is not declared'],
  ['{{index .Names 2}}', 'a list of 2 has no index 2'],
  ['{{join .Names}}', 'join cannot take 1 argument'],
  ['{{printf "%x" .ID}}', 'printf takes %s'],
  [`{{.ID}}${' '.repeat(4096)}`, 'over 4096 characters'],
  [`{{${'('.repeat(17)}.ID${')'.repeat(17)}}}`, 'nested over 16 deep'],
  [`${'{{range $.Many}}'.repeat(4)}${'{{end}}'.repeat(4)}`, 'over 1000000 steps'],
  ['{{join .Many (join .Many (join .Many ""))}}', 'it gives over 16777216 characters'],
])('%# is refused: %s', (source, message) => {
  expect(() => fill(source)).toThrow(message);
});

test("any template gives a TemplateError, or text with no control character of an image's", () => {
  const names = 'json index len join split slice truncate lower upper printf eq not and or'.split(' ');
  const fields = ['.', '$', '.Text', '.Config', '.Config.Env', '.Config.Labels', '0', '1', '"%s"', '"%q"', '""'];
  const word = fc.constantFrom(...fields, ...fields, ...names, '|', '(', ')');
  const call = fc.tuple(fc.constantFrom(...names, ...fields), fc.array(word, { maxLength: 3 }));
  const action = call.map((words) => words.flat().join(' '));
  const block = fc.tuple(fc.constantFrom('range', 'with', 'if'), fc.constantFrom(...fields), action);
  const source = fc.oneof(
    action.map((text) => `{{${text}}}`),
    block.map(([kind, field, body]) => `{{${kind} ${field}}}{{${body}}}{{end}}`),
  );
  let filled = 0;
  const holds = (text) => {
    let output;
    try {
      output = fill(text);
    } catch (error) {
      return expect(error).toBeInstanceOf(TemplateError);
    }
    filled++;
    return expect(output).toMatch(/^[ -~]*\n$/);
  };
  fc.assert(
    fc.property(source, (text) => void holds(text)),
    { seed: 1, numRuns: 2000 },
  );
  expect(filled).toBeGreaterThan(200);
});

test('a message has short digests, which still differ where the long ones do', () => {
  const [a, b, c] = ['1'.repeat(64), `${'1'.repeat(20)}${'2'.repeat(44)}`, '3'.repeat(128)];
  expect(shortenDigests(`layer sha256:${a}: image ${a}, sha512:${c}`)).toBe(
    'layer sha256:111111111111: image 111111111111, sha512:333333333333',
  );
  expect(shortenDigests(`expected sha256:${a}, got sha256:${b}`)).toBe(
    `expected sha256:${'1'.repeat(21)}, got sha256:${'1'.repeat(20)}2`,
  );
  const kept = `"${a}" in /store/layers/${a}/x of app@sha256:${a}`;
  expect(shortenDigests(kept)).toBe(kept);
});
