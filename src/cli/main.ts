#!/usr/bin/env node
import { run } from './run.js';
import { print } from './terminal.js';

const { code, stdout, stderr } = await run(process.argv.slice(2));
process.exitCode = code;
if (stdout !== undefined) await print(process.stdout, `${stdout}\n`);
if (stderr !== undefined) await print(process.stderr, `${stderr}\n`);
