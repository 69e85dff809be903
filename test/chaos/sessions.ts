// Requests that log in, use a session and log out, through the session stores for Express and Fastify.
import { hash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { sessionStore as forExpress } from '../../src/express/index.js';
import { sessionStore as forFastify } from '../../src/fastify/index.js';
import { SESSIONS } from './server-list.js';
import { now } from './timeline.js';

/** A user keeps sending the cookie after a logout, until the next login. */
const USERS = 300;

/** Each framework's calls. `renew` is what it does at the end of a request that has changed nothing. */
export function sessionStoresOn(store) {
  const callsOf = (sessions, renew) => ({
    get: promisify(sessions.get.bind(sessions)),
    set: promisify(sessions.set.bind(sessions)),
    destroy: promisify(sessions.destroy.bind(sessions)),
    renew: promisify(renew),
  });
  const [express, fastify] = [forExpress(store), forFastify(store)];
  return [
    callsOf(express, (id, session, done) => express.touch(id, session, done)),
    callsOf(fastify, (id, session, done) =>
      fastify.set(id, { ...session, sessionId: id, isModified: () => false }, done),
    ),
  ];
}

/** One request of some user. */
export async function useSession({ process, deployment, model, random }) {
  const request = { process, deployment, model, random, sessions: random.pick(process.sessionStores) };
  const { cookies } = deployment;
  // Most users seldom come, so that their sessions last through several resizes.
  const user = Math.floor(USERS * random() ** 3);
  const cookie = cookies[user];
  const session = cookie && (await load(request, cookie));
  const roll = random();
  if (session && roll < 0.06) await logOut(request, cookie);
  else if (session) await finish(request, cookie, session, roll < 0.5 ? 'set' : 'renew');
  else if (!cookie || roll < 0.25) await logIn(request, (fresh) => (cookies[user] = fresh));
}

/** The request saves at once, so that it can send the cookie, and again when it ends. */
async function logIn(request, sendCookie) {
  const { process, model, sessions } = request;
  const id = `${process.name} ${now()}`;
  const cookie = { id, key: `${SESSIONS}:session:${hash('sha256', id, 'base64url')}` };
  const session = { cookie: {}, user: model.loggedIn(process, cookie.key) };
  await process.call([cookie.key], () => sessions.set(id, session));
  sendCookie(cookie);
  await finish(request, cookie, session, 'set');
}

async function load({ process, model, sessions }, { id, key }) {
  let session: object;
  await model.read(process, 'session', [key], { memory: false }, async () => {
    session = await sessions.get(id);
    return [session?.user];
  });
  return session;
}

function logOut({ process, model, sessions }, { id, key }) {
  const falseInOutage = (error) => (error.code === 'NODE_UNAVAILABLE' ? false : Promise.reject(error));
  return model.change(process, 'logout', [key], () => sessions.destroy(id).then(() => true, falseInOutage));
}

/** Does the request's work, and saves its session. */
async function finish({ process, deployment, model, random, sessions }, cookie, session, verb) {
  // By chance alone, a user would seldom log out during another request.
  const other = random() < 0.1 && random.pick(deployment.processes);
  const loggingOut = other && logOutAt({ process: other, model, sessions: random.pick(other.sessionStores) }, cookie);
  const save = async () => {
    if (other) await (random() < 0.5 ? loggingOut : sleep(10 * random()));
    if (random() < 0.1) await sleep(200 * random() ** 3);
    model.saving(cookie.key);
    await process.call([cookie.key], () => sessions[verb](cookie.id, session));
  };
  await Promise.all([save(), loggingOut]);
}

/** A whole request to another process, which may be closing. */
async function logOutAt(request, cookie) {
  try {
    if (await load(request, cookie)) await logOut(request, cookie);
  } catch (error) {
    if (error.code !== 'CLOSED' || request.process.isRunning) throw error;
  }
}
