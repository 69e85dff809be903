// Writes the API report of the released commit: npm run release:report
import { writeFileSync } from 'node:fs';
import { makeReport } from './api-report.js';
import { buildRelease, RELEASED, REPORT_FILE } from './released.js';

buildRelease();
writeFileSync(REPORT_FILE, makeReport(RELEASED));
