import { CommanderError } from 'commander';
import { normalizeError, OvermountError } from '../common/errors.js';
import { stopCheckingOptions } from '../common/options/check-options.js';
import { printable } from '../common/text.js';
import { normalizeArguments } from './argv.js';
import { warn } from './display/print.js';
import { usualName } from './nouns.js';
import { buildProgram } from './program.js';
import { interruption, UsageError } from './session.js';

stopCheckingOptions();
const words = process.argv.slice(2);
const program = buildProgram(words);
const { args, command: chosen } = normalizeArguments(program, words);
const command = chosen && usualName(chosen);
/** `run` and `exec` pass on their command's status, so their own failures use 125. */
const isRunning = command === 'run' || command === 'exec';
/** For `exists`, 1 is an answer. */
const EXIT = isRunning || command?.endsWith(' exists') ? { failure: 125, usage: 125 } : { failure: 1, usage: 2 };

async function reportUsage({ message }: CommanderError): Promise<void> {
  const advice = (await import('./help/advice.js')).adviceFor(command, message);
  if (advice) warn(advice);
  else process.stderr.write(`${message.split('\n').map(printable).join('\n')}\n(add --help for usage)\n`);
}

function report(error: unknown): void {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : EXIT.usage;
    if (error.exitCode !== 0 && error.code !== 'commander.help') void reportUsage(error);
    return;
  }
  const failure = normalizeError(error);
  // The library's TypeErrors are about its arguments, which here are the user's.
  const misuse =
    failure instanceof UsageError || (failure instanceof TypeError && failure.message.startsWith('expected '));
  process.exitCode = misuse ? EXIT.usage : EXIT.failure;
  if (isRunning && failure instanceof OvermountError && failure.code === 'START_FAILED')
    process.exitCode = failure.exitCode;
  // The reader of our output has left, as `head` does.
  if ((failure as { systemCode?: string }).systemCode === 'EPIPE') return;
  warn(failure instanceof Error ? failure.message : String(failure));
}

process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (process.stdout.listenerCount('error') === 1) report(error);
});
// If standard error is closed early, as by `head`, the work goes on and cleans up as usual.
process.stderr.on('error', () => {});
program.parseAsync(args, { from: 'user' }).catch((error) => {
  report(error);
  // Dying of the signal tells a shell to stop its loop too, and ends a read that is stuck on a pipe.
  if (interruption.signal) process.kill(process.pid, interruption.signal);
});
