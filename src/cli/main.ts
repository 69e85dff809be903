#!/usr/bin/env node
import { run } from './run.js';

const { code, stdout, stderr } = await run(process.argv.slice(2));
if (stdout !== undefined) console.log(stdout);
if (stderr !== undefined) console.error(stderr);
process.exitCode = code;
