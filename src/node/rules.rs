//! Who a caller is, and what the accounts let it do.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use pulsetree_storage::catalog::{
    Access, DEFAULT_SPACE, Denial, Digest, ROOT, Right, Role, Security, User,
};
use pulsetree_storage::model::{Key, Keys};
use pulsetree_storage::txn::{Ranges, Txn};

/// What a caller has shown. What that is worth is worked out anew for each request.
#[derive(Clone, Debug)]
pub(crate) enum Principal {
    /// It has shown nothing, to a peer whose own settings ask for nothing.
    Anonymous,
    /// It can read the peer's data directory, which is as good as having the cluster token.
    Local,
    /// It has full access, by the means that this names.
    Master(&'static str),
    /// It has a certificate from the client CA, with this common name.
    Certificate(Arc<str>),
    /// It has a user's token or key.
    Secret(Digest),
    /// It has shown a token to a peer whose own settings ask for nothing. That counts only while users are enabled.
    Offered(Digest),
}

/// The accounts as of one revision, arranged for checking.
#[derive(Default)]
pub(crate) struct Rules {
    pub security: Security,
    owners: HashMap<Digest, String>,
    roles: HashMap<String, Reach>,
    /// Whether any user is kept to some spaces.
    has_homes: bool,
}

/// The keys that one role may use.
#[derive(Default)]
struct Reach {
    readable: Ranges,
    writable: Ranges,
}

/// A caller under some rules.
#[derive(Clone, Copy)]
pub(crate) struct Subject<'a> {
    rules: &'a Rules,
    /// This is `None` if the caller has full access without being a user.
    pub user: Option<(&'a str, &'a User)>,
    /// The name of the space that the request is for.
    space: &'a str,
}

impl Rules {
    pub fn new(security: Security) -> Self {
        let secrets = security.accounts.users.iter().flat_map(|(name, user)| {
            let tokens = user.token.iter().flat_map(|it| [it.token, it.key]);
            tokens.chain(user.password.as_ref().map(|it| it.digest)).map(|it| (it, name.clone()))
        });
        let roles =
            security.accounts.roles.iter().map(|(name, role)| (name.clone(), Reach::of(role)));
        let has_homes = security.accounts.users.values().any(|user| !user.spaces.is_empty());
        Self { owners: secrets.collect(), roles: roles.collect(), has_homes, security }
    }

    pub fn is_enabled(&self) -> bool {
        self.security.accounts.is_enabled
    }

    /// The name of the user who has the token or key with this digest.
    pub fn owner(&self, digest: &Digest) -> Option<&str> {
        self.owners.get(digest).map(String::as_str)
    }

    /// The user that the caller has shown itself to be, whether or not that matters at present.
    pub fn user(&self, principal: &Principal) -> Option<(&str, &User)> {
        let name = match principal {
            Principal::Secret(digest) | Principal::Offered(digest) => self.owner(digest)?,
            Principal::Certificate(name) => name,
            Principal::Anonymous | Principal::Local | Principal::Master(_) => return None,
        };
        self.security.accounts.users.get_key_value(name).map(|(name, user)| (name.as_str(), user))
    }

    /// The first of the caller's spaces, unless that is `default`.
    pub fn home(&self, principal: &Principal) -> Option<&str> {
        let (_, user) = self.has_homes.then(|| self.user(principal))??;
        user.spaces.first().map(String::as_str).filter(|&name| name != DEFAULT_SPACE)
    }

    pub fn subject(&self, principal: &Principal) -> Result<Subject<'_>, Denial> {
        let user = match principal {
            Principal::Local | Principal::Master(_) => None,
            Principal::Certificate(name)
                if self.user(principal).is_none() && self.security.accounts.is_former(name) =>
            {
                return Err(Denial::Revoked);
            }
            Principal::Anonymous | Principal::Offered(_) | Principal::Certificate(_)
                if !self.is_enabled() =>
            {
                None
            }
            Principal::Anonymous => return Err(Denial::Anonymous),
            Principal::Secret(_) | Principal::Offered(_) => {
                Some(self.user(principal).ok_or(Denial::Revoked)?)
            }
            Principal::Certificate(_) => self.user(principal),
        };
        Ok(Subject { rules: self, user, space: DEFAULT_SPACE })
    }

    /// Names the caller for the log.
    pub fn describe(&self, principal: &Principal) -> String {
        match (self.subject(principal).ok().and_then(|it| it.user), principal) {
            (Some((name, _)), _) => name.to_owned(),
            (None, Principal::Anonymous) => "(anonymous)".to_owned(),
            (None, Principal::Local) => "(the data directory)".to_owned(),
            (None, Principal::Master(means)) => format!("({means})"),
            (None, Principal::Certificate(name)) => format!("(the certificate of {name})"),
            (None, Principal::Offered(_)) if !self.is_enabled() => "(anonymous)".to_owned(),
            (None, Principal::Secret(_) | Principal::Offered(_)) => {
                "(an unknown credential)".to_owned()
            }
        }
    }
}

/// Checks the name of a new user or role.
pub(crate) fn check_account_name(name: &str) -> Result<(), &'static str> {
    if !(1..=255).contains(&name.len())
        || name.contains(crate::text::is_control)
        || name.trim() != name
        || matches!(name, "." | "..")
    {
        Err("a name needs 1 to 255 bytes, with no control characters and no space at its ends")
    } else if pulsetree_storage::catalog::Accounts::is_own_role(name) {
        Err("names that start with \"user:\" are kept for the roles of single users")
    } else {
        Ok(())
    }
}

impl Reach {
    fn of(role: &Role) -> Self {
        let mut reach = Self::default();
        for (keys, access) in &role.permissions {
            for (kind, ranges) in
                [(Access::Read, &mut reach.readable), (Access::Write, &mut reach.writable)]
            {
                if access.includes(kind) {
                    ranges.insert(keys.start().clone(), keys.end());
                }
            }
        }
        reach
    }
}

impl<'a> Subject<'a> {
    /// The same caller in another space.
    pub fn within(self, space: &'a str) -> Self {
        Self { space, ..self }
    }

    /// Whether the user's roles count in this space.
    fn is_at_home(self) -> bool {
        self.user.is_none_or(|(_, user)| {
            user.spaces.is_empty() || user.spaces.iter().any(|it| it == self.space)
        })
    }

    /// Whether their permissions for keys count too. For a user without spaces, those are about `default`.
    fn has_keys(self) -> bool {
        self.is_at_home()
            && (self.space == DEFAULT_SPACE
                || self.user.is_none_or(|(_, user)| !user.spaces.is_empty()))
    }

    /// Fails if the caller has no business in this space.
    pub fn check_space(self) -> Result<(), Denial> {
        if self.has_keys() || !self.is_limited() || self.roles().any(|role| !role.rights.is_empty())
        {
            return Ok(());
        }
        let own = self.user.map(|(_, user)| user.spaces.join(", ")).filter(|it| !it.is_empty());
        Err(self.forbidden(format_args!(
            "use the space {:?}; it has only {}",
            self.space,
            own.as_deref().unwrap_or(DEFAULT_SPACE)
        )))
    }

    /// Whether this is `default`, and the user is kept to some spaces. To administer `default` is to administer them all, so it may not.
    pub fn is_guest(self) -> bool {
        self.space == DEFAULT_SPACE && self.user.is_some_and(|(_, user)| !user.spaces.is_empty())
    }

    /// Fails if the caller may at most look at this space, by some right.
    pub fn check_use(self) -> Result<(), Denial> {
        self.check_space()?;
        if self.has_keys() || !self.is_limited() {
            Ok(())
        } else {
            Err(self.forbidden(format_args!("use the keys of the space {:?}", self.space)))
        }
    }

    /// The user, unless the caller may do everything.
    fn limited(self) -> Option<&'a User> {
        self.user
            .map(|(_, user)| user)
            .filter(|user| !(user.roles.contains(ROOT) && self.is_at_home()))
    }

    pub fn is_limited(self) -> bool {
        self.limited().is_some()
    }

    pub fn roles(self) -> impl Iterator<Item = &'a Role> {
        let names =
            self.user.filter(|_| self.is_at_home()).into_iter().flat_map(|(_, user)| &user.roles);
        names.filter_map(move |name| self.rules.security.accounts.roles.get(name))
    }

    fn permissions(self) -> impl Iterator<Item = (&'a Keys, &'a Access)> {
        self.roles().filter(move |_| self.has_keys()).flat_map(|role| &role.permissions)
    }

    /// Administration includes monitoring, since its commands show the status.
    pub fn has(self, right: Right) -> bool {
        let gives =
            |held: &Right| *held == right || (*held, right) == (Right::Administer, Right::Monitor);
        let is_barred = right == Right::Administer && self.is_guest();
        !is_barred && (!self.is_limited() || self.roles().any(|role| role.rights.iter().any(gives)))
    }

    /// `access` is either reading or writing. A backup reads everything.
    pub fn may(self, access: Access, keys: &Keys) -> bool {
        let Some(user) = self.limited() else { return true };
        // The cluster's own keys tell of any others.
        let is_covered = if keys.is_internal() {
            self.covers(user, access, &Keys::prefix(b""))
        } else {
            self.covers(user, access, keys)
        };
        (is_covered && self.has_keys()) || (access == Access::Read && self.has(Right::Backup))
    }

    /// Whether it may read or write any of the keys.
    pub fn meets(self, keys: &Keys) -> bool {
        self.may(Access::Read, keys) || self.permissions().any(|(its, _)| its.overlaps(keys))
    }

    pub fn may_write_some(self, keys: &Keys) -> bool {
        !self.is_limited()
            || self
                .permissions()
                .any(|(its, access)| access.includes(Access::Write) && its.overlaps(keys))
    }

    /// A range may be covered by several roles between them.
    fn covers(self, user: &User, access: Access, keys: &Keys) -> bool {
        // No key is empty, so etcd's clients start a range of all keys with this one.
        let least = Key::from_static(&[0]);
        let mut from = keys.start().max(&least);
        loop {
            let reaches = user.roles.iter().filter_map(|name| self.rules.roles.get(name));
            let mut ends = reaches.filter_map(|reach| match access {
                Access::Read => reach.readable.end_around(from),
                _ => reach.writable.end_around(from),
            });
            match (ends.next(), keys) {
                (None, Keys::One(_)) => return false,
                (None, Keys::Range { end, .. }) => {
                    return end.as_ref().is_some_and(|end| from >= end);
                }
                (Some(None), _) | (Some(_), Keys::One(_)) => return true,
                (Some(Some(end)), _) => from = end,
            }
        }
    }

    pub fn forbidden(self, what: impl fmt::Display) -> Denial {
        Denial::Forbidden(self.user.map_or("", |(name, _)| name).to_owned(), what.to_string())
    }

    pub fn require(self, right: Right) -> Result<(), Denial> {
        let what = match right {
            Right::Backup => "make backups",
            Right::Monitor => "monitor the cluster",
            Right::Administer => "administer the cluster",
        };
        self.check_space()?;
        if self.has(right) { Ok(()) } else { Err(self.forbidden(what)) }
    }

    pub fn check(self, access: Access, keys: &Keys) -> Result<(), Denial> {
        let verb = if access == Access::Read { "read" } else { "write" };
        if self.may(access, keys) {
            return Ok(());
        }
        self.check_space()?;
        Err(self.forbidden(format_args!("{verb} {keys}")))
    }

    /// Checks every guard and operation, whichever branches may run.
    pub fn check_txn(self, txn: &Txn) -> Result<(), Denial> {
        if !self.is_limited() {
            return Ok(());
        }
        self.check_space()?;
        txn.written().try_for_each(|keys| self.check(Access::Write, &keys))?;
        txn.revealed().try_for_each(|keys| self.check(Access::Read, &keys))
    }
}

#[cfg(test)]
mod tests {
    use pulsetree_storage::catalog::Accounts;

    use super::*;

    #[test]
    fn a_range_is_allowed_exactly_if_each_of_its_keys_is() {
        let mut rng = fastrand::Rng::with_seed(15);
        let key = |rng: &mut fastrand::Rng| {
            Key::from(Vec::from_iter(
                (0..rng.u8(1..3)).map(|_| [0, b'a', b'b', 255][rng.usize(..4)]),
            ))
        };
        let keys = |rng: &mut fastrand::Rng| match rng.u8(..4) {
            0 => Keys::One(key(rng)),
            1 => Keys::prefix(&key(rng)[..rng.usize(..2)]),
            _ => Keys::Range { start: key(rng), end: (rng.u8(..5) > 0).then(|| key(rng)) },
        };
        // These have a key in every gap between the ends of the ranges above.
        let bytes = [0, 1, b'a', b'b', b'c', 255];
        let longer = |all: &[Vec<u8>]| {
            Vec::from_iter(all.iter().flat_map(|it| bytes.map(|byte| [it, &[byte][..]].concat())))
        };
        let one = longer(&[Vec::new()]);
        let samples = [longer(&longer(&one)), longer(&one), one].concat();
        let mut allowed = 0;
        for _ in 0..2000 {
            let mut accounts = Accounts::default();
            accounts.is_enabled = true;
            for name in ["x", "y", "z"] {
                let access = |rng: &mut fastrand::Rng| {
                    [Access::Read, Access::Write, Access::ReadWrite][rng.usize(..3)]
                };
                let permissions =
                    (0..rng.u8(..3)).map(|_| (keys(&mut rng), access(&mut rng))).collect();
                accounts.roles.insert(name.into(), Role { permissions, ..Role::default() });
            }
            accounts.users.insert(
                "ann".into(),
                User { roles: ["x".into(), "y".into()].into(), ..User::default() },
            );
            let rules = Rules::new(Security { accounts: accounts.into(), authority: None });
            let (subject, asked) =
                (rules.subject(&Principal::Certificate("ann".into())).unwrap(), keys(&mut rng));
            for access in [Access::Read, Access::Write] {
                let is_permitted = |key: &Vec<u8>| {
                    subject
                        .roles()
                        .flat_map(|it| &it.permissions)
                        .any(|(keys, its)| keys.contains(key) && its.includes(access))
                };
                let expected = samples.iter().filter(|key| asked.contains(key)).all(is_permitted);
                assert_eq!(subject.may(access, &asked), expected, "{asked:?} {:?}", rules.security);
                allowed += usize::from(expected);
            }
        }
        assert!((500..3500).contains(&allowed), "{allowed}");
    }
}
