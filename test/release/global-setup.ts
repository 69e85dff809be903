import { buildRelease } from './released.js';

export const setup = () => buildRelease();
