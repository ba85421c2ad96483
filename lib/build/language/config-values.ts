// The values of EXPOSE, HEALTHCHECK and STOPSIGNAL.
import { isIP } from 'node:net';
import { constants } from 'node:os';
import type { JsonObject } from '../../common/json.js';
import { quote } from '../../common/text.js';
import { type Instruction, jsonForm } from './instruction.js';
import { invalid } from './words.js';

const NANOSECONDS: Record<string, number> = { ns: 1, us: 1e3, µs: 1e3, μs: 1e3, ms: 1e6, s: 1e9, m: 60e9, h: 3600e9 };

/** In nanoseconds, from Go's notation. */
function durationOf(name: string, text: string): number {
  let total = 0;
  const rest = text.replace(/^\+/, '').replace(/(\d+(?:\.\d*)?|\.\d+)([nuµμm]?s|m|h)/gy, (_, number, unit) => {
    total += Number(number) * (NANOSECONDS[unit] as number);
    return '';
  });
  if ((rest === '' || text === '0') && (total === 0 || (total >= 1e6 && total < 2 ** 63))) return Math.round(total);
  throw invalid(`--${name} takes a duration of 1ms or more, such as 1m30s, but got ${quote(text)}`);
}

export function healthcheckOf({ text, flags }: Instruction): JsonObject {
  if (/^NONE$/i.test(text)) return { Test: ['NONE'] };
  const command = text.slice('CMD'.length).trim();
  const args = jsonForm(command);
  const check: JsonObject = { Test: args ? ['CMD', ...args] : ['CMD-SHELL', command] };
  for (const [name, value = ''] of flags) {
    if (name === 'retries' && !/^\d{0,9}$/.test(value))
      throw invalid(`--retries takes a whole number, but got ${quote(value)}`);
    const field = name.replace(/(?:^|-)(\w)/g, (_, letter) => letter.toUpperCase());
    check[field] = (name === 'retries' ? Number(value) : durationOf(name, value)) || undefined;
  }
  return check;
}

function rangeOf(text: string): { first: number; count: number } | undefined {
  const [, first, last = first] = /^(\d+)(?:-(\d+))?$/.exec(text) ?? [];
  const count = Number(last) - Number(first) + 1;
  return count > 0 && Number(last) <= 65535 ? { first: Number(first), count } : undefined;
}

/** As `docker run -p` spells them. The host's address and port are checked, and mean nothing in an image. */
export function portsOf(word: string): string[] {
  const parts = word.toLowerCase().split(':');
  const [port = '', protocol] = (parts.pop() as string).split('/');
  const [hostPort, address] = [parts.pop(), parts.join(':').replace(/^\[(.*)\]$/, '$1')];
  const [own, host] = [rangeOf(port), rangeOf(hostPort || port)];
  const isAligned = own && host && (own.count === 1 || own.count === host.count);
  if (!isAligned || (address && !isIP(address)) || !/^(tcp|udp|sctp|)$/.test(protocol ?? ''))
    throw invalid(`${quote(word)} is not a port, as in 80, 53/udp or 8000-8010`);
  return Array.from({ length: own.count }, (_, at) => `${own.first + at}/${protocol || 'tcp'}`);
}

export function checkSignal(name: string): void {
  const full = name.toUpperCase().replace(/^(SIG)?/, 'SIG');
  const isNamed = Object.hasOwn(constants.signals, full) || /^SIG(CLD|RTMIN(\+\d+)?|RTMAX(-\d+)?)$/.test(full);
  if (!isNamed && !/^[1-9]\d?$/.test(name)) throw invalid(`${quote(name)} is not a signal`);
}
