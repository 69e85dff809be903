import { offer } from './app.js';

const [word, form, namespace] = process.argv.slice(2);
offer(word, form, namespace).then((found) => console.log(found.join()));
