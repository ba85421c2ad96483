// Shows a build's steps, and what they print, on standard error.
import { StringDecoder } from 'node:string_decoder';
import { isatty } from 'node:tty';
import { printable } from '../../common/text.js';
import type { BuildOptions, BuildStep } from '../../index.js';

const HARMLESS = new RegExp(`(${'\x1b'}\\[[\\d;]*[mK]|[\\t\\r\\n])`);

const labelOf = ({ stage, platform }: BuildStep): string => `[${platform ? `${platform} ` : ''}${stage}]`;

/** While standard error is full, a promise that it has drained or closed. Every step waits for the same one. */
let draining: Promise<void> | undefined;

function write(data: string | Buffer): Promise<void> | undefined {
  const { stderr } = process;
  if (stderr.write(data) || !stderr.writableNeedDrain) return undefined;
  draining ??= new Promise((resolve) => {
    const done = (): void => {
      stderr.off('drain', done).off('close', done);
      draining = undefined;
      resolve();
    };
    stderr.on('drain', done).on('close', done);
  });
  return draining;
}

/** Stages run side by side, so a line says whose output follows whenever that changes. */
export function stepDisplay(): Pick<BuildOptions, 'onStep' | 'onOutput'> {
  const decoders = new WeakMap<BuildStep, Record<'stdout' | 'stderr', StringDecoder>>();
  let [lastLabel, isLineOpen] = ['', false];
  const line = (text: string): void => {
    process.stderr.write(`${isLineOpen ? '\n' : ''}${text}\n`);
    isLineOpen = false;
  };
  return {
    onStep(step) {
      lastLabel = labelOf(step);
      line(
        step.cached
          ? '--> Using cache'
          : `${lastLabel} STEP ${step.number}/${step.total}: ${printable(step.instruction)}`,
      );
    },
    onOutput(chunk, stream, step) {
      if (lastLabel !== labelOf(step)) line(`${labelOf(step)} step ${step.number} prints:`);
      [lastLabel, isLineOpen] = [labelOf(step), chunk.at(-1) !== 0x0a];
      if (!isatty(2)) return write(chunk);
      // A terminal is given colours and line ends, and no other control.
      const own = decoders.get(step) ?? { stdout: new StringDecoder(), stderr: new StringDecoder() };
      decoders.set(step, own);
      const parts = own[stream].write(chunk).split(HARMLESS);
      return write(parts.map((part, at) => (at % 2 ? part : printable(part))).join(''));
    },
  };
}
