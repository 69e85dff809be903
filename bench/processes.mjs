// The benchmark's processes talk in turns: the parent asks, and the child answers.
import { fork } from 'node:child_process';

/** Starts a script that calls `serve`. Its `settings` arrive as JSON in its first argument. */
export function startProcess(script, settings, { execArgv = [], execPath } = {}) {
  const child = fork(script, [JSON.stringify(settings)], { execArgv, execPath });
  const ended = new Promise((resolve) => child.once('exit', (code, signal) => resolve(signal ?? `code ${code}`)));
  const failure = ended.then((cause) => Promise.reject(new Error(`A benchmark process ended with ${cause}.`)));
  const nextMessage = () => Promise.race([failure, new Promise((resolve) => child.once('message', resolve))]);
  return {
    ready: nextMessage(),
    async ask(command, argument) {
      if (child.connected) child.send({ command, argument });
      return (await nextMessage()).answer;
    },
    stop() {
      child.kill();
      return ended;
    },
  };
}

/** Tells the parent that this process is ready, and answers its commands for as long as it lives. */
export function serve(commands) {
  process.on('message', async ({ command, argument }) => process.send({ answer: await commands[command](argument) }));
  process.on('disconnect', () => process.exit());
  process.send('ready');
}
